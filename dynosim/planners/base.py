"""The interface of a local planner."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.plugins import Plugin
from dynosim.core.records import Belief, Command, Plan
from dynosim.core.robot import RobotModel, world_velocity
from dynosim.flow.flow_map import FlowMap
from dynosim.planners.settings import PlannerSettings
from dynosim.scene.graph import SceneGraph
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.world import World

_PAUSE = 1.0  # s beyond `dt`; after a longer gap between ticks, something else may have driven the robot
_PERIOD_DECAY = 0.9  # per tick, of the longest recent interval


class TickTiming:
    """The intervals between control ticks, which vary on a real robot. The Controller updates it."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self.reset()

    def reset(self) -> None:
        self._time = -math.inf
        self.elapsed = self._dt  # s since the last tick
        self.period = self._dt  # s for which the next command may be held: the longest recent interval
        self.restarted = True  # whether this tick is the first, or follows a pause

    def update(self, time: float) -> None:
        elapsed, self._time = round(time - self._time, 6), time
        self.restarted = not 0 < elapsed <= self._dt + _PAUSE
        self.elapsed = self._dt if self.restarted else elapsed
        self.period = max(self._dt, self.elapsed, _PERIOD_DECAY * self.period)


@dataclass(frozen=True, slots=True)
class PlannerContext:
    """What a planner knows before it starts: its own body and the robot's maps, but not where anyone is."""

    robot: RobotModel
    world: World  # the floor plan, and the furniture that the robot knows of
    dt: float
    goal_radius: float
    settings: PlannerSettings
    rng: np.random.Generator
    flow: FlowMap | None = None  # these two are updated as the robot learns
    scene: SceneGraph | None = None
    sensors: SensorSettings = field(default_factory=SensorSettings)  # the sensors' specifications: noise and latency
    has_floor_plan: bool = True  # if not, `world` holds only what the lidar has seen
    timing: TickTiming = None  # type: ignore[assignment]  # left out, ticks are `dt` apart
    robot_visible: bool = True  # whether people react to the robot at all; a recorded crowd does not

    def __post_init__(self) -> None:
        if self.timing is None:
            object.__setattr__(self, "timing", TickTiming(self.dt))


class Planner(Plugin[PlannerContext]):
    """A local planner. Override `plan`; keyword parameters of `__init__` are set from `planners.custom`."""

    def plan(self, belief: Belief, route: Floats) -> Command | Plan:
        """The command for the next tick. `route` (M, 2) holds the corners ahead, the goal last."""
        raise NotImplementedError(f"{type(self).__name__} must define plan(belief, route)")

    def set_world(self, world: World) -> None:
        """Called when the known walls and obstacles change, which may be every tick. Extend it if you cache them."""
        self.context = replace(self.context, world=world)

    def velocity(self, belief: Belief) -> Floats:
        """The robot's own velocity along the world's axes, in m/s."""
        return world_velocity(belief.motion, belief.pose[2], self.context.dt)

    def follow(self, velocity: Floats, belief: Belief) -> Command:
        """The command that comes closest to a world-frame velocity (vx, vy) in m/s, for any kind of robot."""
        return self.context.robot.command_for(velocity, belief.pose[2], self.context.dt)

    def velocity_towards(self, point: Floats, belief: Belief, *, stop: bool = True) -> Floats:
        """Full speed at `point`, as a world-frame velocity in m/s; with `stop`, slowly enough to stop there."""
        robot, offset = self.context.robot, point - belief.pose[:2]
        distance = max(float(np.hypot(*offset)), 1e-9)
        speed = robot.max_speed
        if stop:
            speed = min(speed, distance / self.context.dt, ((robot.max_acceleration or np.inf) * distance) ** 0.5)
        if not robot.holonomic:
            # Any faster, and the point would lie inside the robot's tightest circle: it would orbit.
            sideways = abs(offset[1] * np.cos(belief.pose[2]) - offset[0] * np.sin(belief.pose[2]))
            speed = min(speed, robot.max_turn_rate * distance**2 / max(2 * sideways, 1e-9))
        return offset * (speed / distance)
