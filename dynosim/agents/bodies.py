"""The state of simulated people, and the base class of crowd models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dynosim.agents.settings import CrowdSettings
from dynosim.core.arrays import Bools, Floats, Ints, Records, as_array, compiled, record_type
from dynosim.core.errors import DynosimError
from dynosim.core.plugins import Plugin
from dynosim.core.records import People, RobotState
from dynosim.world.world import World

NO_GROUP = -1
_MIN_TURNING_SPEED = 0.05  # m/s; slower people keep their heading, since their velocity's direction is noisy
BODY = record_type(
    [
        ("id", np.int64),
        ("position", np.float64, 2),
        ("velocity", np.float64, 2),
        ("heading", np.float64),
        ("turn_rate", np.float64),
        ("radius", np.float64),
        ("tau", np.float64),
        ("speed", np.float64),  # m/s, the preferred walking speed
        ("goal", np.float64, 2),
        ("desired", np.float64, 2),  # m/s, the desired velocity in this tick
        ("recent_density", np.float64),  # people per m² ahead, smoothed over time; the calibrated model's
        ("group", np.int64),  # NO_GROUP, or a number from 0 that changes when people enter or leave
        ("heeds_robot", np.bool_),  # False while the person ignores the robot
        ("evades", np.bool_),  # absorbed, and braking or sidestepping hard
        ("near_narrows", np.bool_),  # in or approaching a passage too narrow for two
    ],
    align=True,
)


def snapshot(bodies: Records, seated: Bools | None = None) -> People:
    """A copy of the bodies' public fields."""
    return People(*_public_fields(bodies), seated)


@compiled
def _public_fields(bodies: Records) -> tuple[Ints, Floats, Floats, Floats, Floats, Floats]:
    count = len(bodies)
    ids, headings, radii = np.empty(count, np.int64), np.empty(count), np.empty(count)
    positions, velocities, goals = np.empty((count, 2)), np.empty((count, 2)), np.empty((count, 2))
    for row in range(count):
        body = bodies[row]
        ids[row], headings[row], radii[row] = body.id, body.heading, body.radius
        for axis in range(2):
            positions[row, axis], velocities[row, axis] = body.position[axis], body.velocity[axis]
            goals[row, axis] = body.goal[axis]
    return ids, positions, velocities, headings, radii, goals


@dataclass(frozen=True, slots=True)
class RobotSweep:
    """A visible robot during one tick: (x, y, vx, vy) at the start and after each physics step."""

    before: RobotState
    states: Floats


def robot_arrays(robots: Sequence[RobotSweep]) -> tuple[Floats, Floats]:
    """The robots' states (R, S + 1, 4) and radii (R,), for compiled code."""
    if not robots:
        return np.empty((0, 0, 4)), np.empty(0)
    return np.array([robot.states for robot in robots]), np.array([robot.before.radius for robot in robots])


def gaps_to_robots(positions: Floats, robots: Sequence[RobotState]) -> Floats:
    """(R, N): the distance from each robot's disc to each position."""
    return np.array([np.hypot(*(positions - robot.pose[:2]).T) - robot.radius for robot in robots])


@dataclass(frozen=True, slots=True)
class CrowdSweep:
    """Everyone's position after each physics step of one tick."""

    ids: Ints  # (N,)
    positions: Floats  # (S, N, 2), NaN while someone is absent
    radii: Floats  # (N,)
    appearing: Bools | None = None  # (S, N), True in a recorded person's first second


@dataclass(frozen=True, slots=True)
class CrowdContext:
    """What a crowd model is given: the `crowd` block, the walls, the tick in seconds, and a random generator."""

    settings: CrowdSettings
    world: World
    dt: float
    substeps: int  # physics steps per tick
    rng: np.random.Generator


class CrowdModel(Plugin[CrowdContext]):
    """Turns people's desired velocities into their actual velocities.

    The simulator handles routing, waiting, groups, entering and leaving. Override `velocities`. It may read two arrays
    with a flag per person: `self.heeds_robot`, false while someone is distracted, and `self.near_narrows`, true in or
    approaching a passage too narrow for two. `self.robots` holds the state of every visible robot.
    """

    heeds_robot: Bools
    near_narrows: Bools
    _other_robots: Sequence[RobotSweep] = ()
    robots: tuple[RobotState, ...] = ()
    passing_room: ClassVar[float] = 0.3  # metres of clearance that two bodies need to pass; with less, they take turns
    # Seconds without progress, after which people take turns even where two could pass.
    patience: ClassVar[float] = 3.0

    def set_world(self, world: World) -> None:
        """Called when furniture has moved. Extend it if you keep anything made from the world."""
        self.context = replace(self.context, world=world)

    def velocities(self, people: People, desired: Floats, robot: RobotState | None) -> Floats:
        """One (vx, vy) per person, in m/s, held for a tick.

        `desired` holds the desired velocities of `people`, (N, 2). `robot` is the first of `self.robots`, or None.
        """
        raise NotImplementedError(f"{type(self).__name__} must define velocities(people, desired, robot)")

    def _sweeps(self, robot: RobotSweep | None) -> list[RobotSweep]:
        """Every visible robot, given the one that `advance` was called with."""
        return [robot, *self._other_robots] if robot else []

    def advance(self, bodies: Records, robot: RobotSweep | None) -> Floats:
        """Move `bodies` by one tick, in place; return their positions after each physics step."""
        dt, substeps = self.context.dt, self.context.substeps
        for flag in ("heeds_robot", "near_narrows"):
            object.__setattr__(self, flag, bodies[flag].copy())  # even on a frozen dataclass
        object.__setattr__(self, "robots", tuple(sweep.before for sweep in self._sweeps(robot)))
        velocities = self.velocities(snapshot(bodies), bodies["desired"].copy(), robot.before if robot else None)
        velocities = as_array(velocities)
        if velocities.shape != (len(bodies), 2) or not np.isfinite(velocities).all():
            raise DynosimError(f"{type(self).__name__}.velocities must return one finite (vx, vy) per person")
        bodies["velocity"] = velocities
        path = bodies["position"] + np.linspace(dt / substeps, dt, substeps)[:, None, None] * bodies["velocity"]
        bodies["position"] = path[-1]
        vx, vy = bodies["velocity"].T
        bodies["heading"] = np.where(np.hypot(vx, vy) > _MIN_TURNING_SPEED, np.arctan2(vy, vx), bodies["heading"])
        return path


def advance_among(model: CrowdModel, bodies: Records, robots: Sequence[RobotSweep]) -> Floats:
    """`model.advance` with any number of robots. A user's model may override that method, whose argument is one."""
    object.__setattr__(model, "_other_robots", robots[1:])
    return model.advance(bodies, robots[0] if robots else None)
