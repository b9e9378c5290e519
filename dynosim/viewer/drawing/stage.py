"""The inputs of drawing besides the frame: an episode's fixed data, and the recent trails."""

from collections import deque
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.geometry import driven
from dynosim.core.records import OccupancyMap
from dynosim.sim.frames import Frame
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.sim.simulation import Simulation
from dynosim.world.doors import Doorways
from dynosim.world.world import World

TRAIL_SECONDS = 3.0  # the length of people's trails; longer ones clutter a crowd
TRACK_SECONDS = 30.0  # the length of the trails of the robot and of a selected person
MAX_FORECAST_SAMPLES = 8  # drawn and recorded per person; more would clutter the image and enlarge recordings
_MAX_TRAIL_SEGMENTS = 4000  # in all trails together, to bound the drawing time in a large crowd


@dataclass(frozen=True, slots=True)
class StagedRobot:
    """The fields of a `Stage` that differ between robots."""

    planner: str
    sensor_range: float
    field_of_view: float
    sees_through_walls: bool
    goal_radius: float
    plan_is_known: bool
    footprint: Floats | None
    sensor_mount: tuple[float, ...]

    @classmethod
    def of(cls, scenario: Scenario) -> "StagedRobot":
        robot, sensors = scenario.robot, scenario.sensors
        lidar = sensors.lidar if sensors.detector == "lidar" else None
        return cls(
            scenario.planner,
            (lidar or sensors).range,
            (lidar or sensors).field_of_view,
            lidar is None and sensors.occlusion == "none",
            robot.goal_radius if robot else 0.0,
            robot is None or robot.knows_floor_plan,
            np.array(robot.footprint) if robot and robot.footprint else None,
            lidar.mount if lidar else (0.0, 0.0, 0.0),
        )


@dataclass(frozen=True, slots=True)
class Stage:
    """The data that stay the same during an episode. The robot's are the first robot's."""

    name: str
    seed: int
    planner: str
    prior: str
    dt: float
    walls: Floats
    polygons: tuple[Floats, ...]
    occupancy: OccupancyMap | None
    landmarks: Floats
    extent: Floats  # the lower and upper corners of the initial view
    sensor_range: float
    field_of_view: float
    sees_through_walls: bool
    goal_radius: float
    plan_is_known: bool = True
    footprint: Floats | None = None  # None for a round robot
    sensor_mount: tuple[float, ...] = (0.0, 0.0, 0.0)  # x, y and heading of the sensor that finds people
    robots: tuple[StagedRobot, ...] = ()  # all of them
    doors: Floats = field(default_factory=lambda: np.empty((0, 4)))
    door_kinds: tuple[str, ...] = ()

    @classmethod
    def of(cls, simulation: Simulation, seed: int) -> "Stage":
        scenario, plan = simulation.scenario, simulation.floor_plan
        return cls(
            name=scenario.name,
            seed=seed,
            prior=scenario.prior,
            dt=scenario.dt,
            walls=plan.thin_walls,
            polygons=tuple(plan.polygons),
            occupancy=plan.occupancy,
            landmarks=simulation.landmarks,
            extent=_expected_extent(simulation),
            robots=tuple(map(StagedRobot.of, scenario.per_robot())),
            doors=plan.doorways.segments,
            door_kinds=tuple(door.kind for door in scenario.world.doors),
            **asdict(StagedRobot.of(scenario)),
        )

    def floor_plan(self) -> World:
        automatic = np.array([kind == "automatic" for kind in self.door_kinds], bool)
        return World(self.walls, self.polygons, self.occupancy, Doorways(self.doors, automatic))


def _expected_extent(simulation: Simulation) -> Floats:
    scenario, plan = simulation.scenario, simulation.floor_plan
    points = [simulation.bodies()[:, :2], *(robot.stops for robot in simulation.robots), simulation.landmarks]
    if plan.is_open:
        places = [place for trip in scenario.crowd.trips().values() for place in trip.places().values()]
        points += [np.column_stack([place.x, place.y]) for place in places]
    fixed = [plan.segments.reshape(-1, 2), *(np.array(room.polygon) for room in scenario.world.rooms)]
    moving = np.vstack([*points, simulation.world_objects.objects.positions[:, :2]])
    corners = np.vstack([*fixed, moving - 0.7, moving + 0.7])
    if not len(corners):
        corners = np.array([[-5.0, -5.0], [5.0, 5.0]])
    return np.array([corners.min(axis=0), corners.max(axis=0)])


@lru_cache(maxsize=1)
def _with_closed_doors(floor_plan: World, is_open: tuple[bool, ...]) -> World:
    return floor_plan.with_walls(floor_plan.doorways.segments[~np.array(is_open)])


class Trails:
    def __init__(self, dt: float) -> None:
        self._dt = dt
        self._frames: deque[Frame] = deque(maxlen=round(TRACK_SECONDS / dt))
        self._robots: deque[list[Floats]] = deque(maxlen=self._frames.maxlen)

    def add(self, frame: Frame) -> None:
        self._frames.append(Frame(frame.time, frame.people, {}))
        self._robots.append([own.robot.pose[:2] for own in frame.robot_frames if own.robot])

    def clear(self) -> None:
        self._frames.clear()
        self._robots.clear()

    def robot(self, number: int) -> Floats:
        return np.array([positions[number] for positions in self._robots if positions]).reshape(-1, 2)

    def people(self, ids: Ints, seconds: float, max_points: int = 12) -> Floats:
        """Positions (N, T, 2), oldest first, with NaN where a person was absent. A larger crowd gets fewer points."""
        points = max(min(max_points, _MAX_TRAIL_SEGMENTS // max(len(ids), 1)), 2)
        stride = max(round(seconds / self._dt / max_points), 1)
        # Select frames by their time and not by their age, so that trails do not flicker.
        frames = [frame for frame in self._frames if round(frame.time / self._dt) % stride == 0][-points:]
        trails = np.full((len(ids), len(frames), 2), np.nan)
        for step, frame in enumerate(frames):
            _, rows, frame_rows = np.intersect1d(ids, frame.people.ids, assume_unique=True, return_indices=True)
            trails[rows, step] = frame.people.positions[frame_rows]
        return trails


@dataclass(frozen=True, slots=True)
class RenderState:
    """One instant to draw. Between two ticks, positions are extrapolated from the last frame."""

    stage: Stage
    floor_plan: World
    frame: Frame
    trails: Trails
    elapsed: float = 0.0  # seconds since the frame

    @property
    def people(self) -> Floats:
        return self.frame.people.positions + self.elapsed * self.frame.people.velocities

    @property
    def estimates(self) -> Floats:
        assert self.frame.belief
        return self.frame.belief.people.positions + self.elapsed * self.frame.belief.people.velocities

    @property
    def occluding(self) -> World:
        """The floor plan with the closed doors."""
        is_open = self.frame.doors_open
        return self.floor_plan if is_open is None else _with_closed_doors(self.floor_plan, tuple(is_open.tolist()))

    @property
    def robot_states(self) -> "list[RenderState]":
        """This state for each robot, with the chosen one last."""
        frames = [*self.frame.other_robots, self.frame] if self.frame.robot else []
        return [replace(self, frame=frame) for frame in frames]

    @property
    def body(self) -> "Stage | StagedRobot":
        """What stays the same about the frame's robot. Recordings of version 1 have only the stage's own fields."""
        return self.stage.robots[self.frame.number] if self.stage.robots else self.stage

    def extrapolate(self, pose: Floats) -> Floats:
        motion = self.frame.motion
        return driven(pose, self.elapsed * np.array([motion.v, motion.lateral, motion.omega]))
