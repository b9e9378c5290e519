"""How an episode went."""

import math
from array import array
from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from html import escape
from typing import Any

import numpy as np
import scipy

from dynosim.core.records import Command, Objects
from dynosim.core.robot import RobotModel
from dynosim.sim.causes.diagnosis import Cause
from dynosim.sim.frames import STAGES, Frame, with_robots_as_people
from dynosim.sim.matching import match_to_truth
from dynosim.sim.robots import Outcome
from dynosim.sim.scenarios.scenario import Scenario

_STOPPED_SPEED = 0.05  # m/s below which the robot has stopped
_MOVING_SPEED = 0.15  # m/s that it must reach between two stops, so that creeping counts once
_MIN_PATH_LENGTH = 0.1  # m; over a shorter path, degrees per metre mean nothing
_OBJECT_TOLERANCE = 0.5  # m from its true position, within which an object in the graph counts as correct


@dataclass(frozen=True, slots=True)
class Result:
    """How an episode went, in metres and seconds. The manual's page on evaluation defines each field.

    Quantities that an episode does not have, such as a clearance with nothing near, are None.
    """

    scenario: str
    seed: int
    planner: str
    prior: str
    outcome: Outcome
    time: float
    collided_with: str | None
    min_clearance: float | None
    appearances: int
    robot_rmse: float | None
    people_rmse: float | None
    unsafe_ticks: int
    solver_failures: int
    tracker_failures: int
    tick_ms: dict[str, float]  # median and p99
    stage_ms: dict[str, float]  # the median of each stage
    scene_error: float | None = None  # seconds for which the scene graph was wrong, summed over objects
    changes: list[dict[str, Any]] = field(default_factory=list)  # that it made to the scene graph
    at_fault: bool | None = None  # in a collision, whether the robot was moving towards what it hit
    stuck_people: int = 0  # who could not reach their next waypoint
    safety: bool = False  # whether the planner ran inside the Controller's stages; see `planners.safety`
    cause: Cause | None = None  # of a collision or a timeout
    turning: float | None = None  # degrees turned per metre driven
    stops: int | None = None
    reversals: int | None = None  # times that it began to drive backwards; None for a holonomic robot
    near_misses: int | None = None  # times that it closed in on someone who was within 0.2 m
    other_robots: "tuple[Result, ...]" = ()

    def to_dict(self) -> dict[str, Any]:
        """As `run --json` prints it."""
        fields = asdict(replace(self, other_robots=()))
        del fields["other_robots"]
        others = [other.to_dict() for other in self.other_robots]
        return fields | {"other_robots": others} if others else fields

    def _repr_html_(self) -> str:
        fields = {
            key: value for key, value in self.to_dict().items() if isinstance(value, str | float) or value is True
        }
        cells = {
            key: f"{value:.3g}" if isinstance(value, float) else escape(str(value)) for key, value in fields.items()
        }
        cells |= {f"robot {number}": other.outcome for number, other in enumerate(self.other_robots, 1)}
        rows = "".join(f"<tr><th>{key}</th><td>{text}</td></tr>" for key, text in (cells | {"seed": self.seed}).items())
        return f"<table>{rows}</table>"


class RootMeanSquare:
    def __init__(self) -> None:
        self._sum, self._count = 0.0, 0

    def add(self, errors: np.ndarray) -> None:
        """`errors` holds one vector per row."""
        self._sum += float((errors**2).sum())
        self._count += len(errors)

    @property
    def value(self) -> float | None:
        return math.sqrt(self._sum / self._count) if self._count else None


def misplaced(believed: Objects, true: Objects) -> int:
    """The objects that are missing from the graph, or in it wrongly. One in the wrong place counts once."""
    near = np.linalg.norm(believed.positions[:, None, :2] - true.positions[:, :2], axis=2) < _OBJECT_TOLERANCE
    near &= np.array(believed.labels, dtype=str)[:, None] == np.array(true.labels, dtype=str)
    right = int(near[scipy.optimize.linear_sum_assignment(near, maximize=True)].sum())
    return (Counter(believed.labels) | Counter(true.labels)).total() - right


class DrivingStyle:
    """How much the robot turns, stops and reverses. Call `add` with its motion in each tick."""

    def __init__(self, robot: RobotModel, dt: float) -> None:
        self._dt, self._holonomic = dt, robot.holonomic
        self._scale = min(robot.max_speed / (2 * _MOVING_SPEED), 1.0)  # a very slow robot gets lower thresholds
        self._angle = self._distance = 0.0
        self._stops = self._reversals = 0
        self._is_moving = self._is_reversing = False

    def add(self, motion: Command) -> None:
        speed, stopped = math.hypot(motion.v, motion.lateral), self._scale * _STOPPED_SPEED
        self._angle += abs(float(motion.omega)) * self._dt
        self._distance += speed * self._dt
        is_moving = speed >= (stopped if self._is_moving else self._scale * _MOVING_SPEED)
        is_reversing = float(motion.v) < (0.0 if self._is_reversing else -stopped)
        self._stops += self._is_moving and not is_moving
        self._reversals += is_reversing and not self._is_reversing
        self._is_moving, self._is_reversing = is_moving, is_reversing

    def figures(self) -> dict[str, Any]:
        """By their names in `Result`."""
        turning = math.degrees(self._angle) / self._distance if self._distance >= _MIN_PATH_LENGTH else None
        return {"turning": turning, "stops": self._stops, "reversals": None if self._holonomic else self._reversals}


class Tally:
    """Running totals over an episode's frames."""

    def __init__(self, robot: RobotModel | None, dt: float) -> None:
        self._dt, self.driving = dt, DrivingStyle(robot, dt) if robot else None
        self.scene_error = 0.0
        self.robot_error, self.people_error = RootMeanSquare(), RootMeanSquare()
        self.unsafe_ticks = self.solver_failures = 0
        self._stage_ms = array("f")

    def add(self, frame: Frame) -> None:
        self._stage_ms.extend([frame.stage_ms[stage] for stage in STAGES])
        if frame.robot is not None and self.driving is not None:
            self.driving.add(frame.robot.motion)
        if frame.robot is not None and frame.belief is not None:
            self.robot_error.add((frame.belief.pose - frame.robot.pose)[None, :2])
            tracks, people = frame.belief.people, with_robots_as_people(frame).people
            rows = match_to_truth(tracks, people)
            self.people_error.add(tracks.positions[rows >= 0] - people.positions[rows[rows >= 0]])
        if frame.scene is not None and frame.objects is not None:
            self.scene_error += self._dt * misplaced(frame.scene.objects, frame.objects)
        if frame.plan is not None:
            self.unsafe_ticks += not frame.plan.safe
            self.solver_failures += frame.plan.solver_failed

    def result(self, scenario: Scenario, seed: int, outcome: Outcome, time: float, stuck_people: int) -> Result:
        """The fields that the frames give, without those of the robot's contacts and its mind."""
        stages = np.array(self._stage_ms, dtype=float).reshape(-1, len(STAGES))
        median, p99 = np.percentile(stages.sum(axis=1), [50, 99]).tolist()
        return Result(
            scenario=scenario.name,
            seed=seed,
            planner=scenario.planner,
            prior=scenario.prior,
            outcome=outcome,
            time=time,
            collided_with=None,
            min_clearance=None,
            appearances=0,
            robot_rmse=self.robot_error.value,
            people_rmse=self.people_error.value,
            unsafe_ticks=self.unsafe_ticks,
            solver_failures=self.solver_failures,
            tracker_failures=0,
            tick_ms={"median": median, "p99": p99},
            stage_ms=dict(zip(STAGES, np.median(stages, axis=0).tolist(), strict=True)),
            stuck_people=stuck_people,
            **(self.driving.figures() if self.driving else {}),
        )
