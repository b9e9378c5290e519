"""How an episode went."""

import math
from array import array
from collections import Counter
from dataclasses import asdict, dataclass, field
from html import escape
from typing import Any

import numpy as np
import scipy

from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.records import Objects, People, Tracks
from dynosim.sim.frames import STAGES, Frame
from dynosim.sim.simulation import Outcome
from dynosim.slam.tracking.track_table import FIRST_OWN_ID
from dynosim.world.footprint import Footprint, gap_to_point

MATCH_DISTANCE = 1.0  # a track without the sensor's id counts as a person's within this many metres
_RIGHT_PLACE = 0.5  # metres, for an object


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
    stuck_people: int = 0  # who wanted to walk on, and could not
    safety: bool = False  # whether the planner ran inside the Controller's stages; see `planners.safety`

    def to_dict(self) -> dict[str, Any]:
        """As `run --json` prints it."""
        return asdict(self)

    def _repr_html_(self) -> str:
        fields = {
            key: value for key, value in self.to_dict().items() if isinstance(value, str | float) or value is True
        }
        cells = {
            key: f"{value:.3g}" if isinstance(value, float) else escape(str(value)) for key, value in fields.items()
        }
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


def match_to_truth(tracks: Tracks, people: People) -> Ints:
    """Each track's row in `people`, or -1: by the sensor's id, or else by the closest one-to-one pairing."""
    rows = rows_of(tracks.ids, people.ids)
    anonymous = np.flatnonzero((rows < 0) & (tracks.ids >= FIRST_OWN_ID))
    if len(anonymous):
        free = np.delete(np.arange(len(people.ids)), rows[rows >= 0])
        distances = scipy.spatial.distance.cdist(tracks.positions[anonymous], people.positions[free])
        mine, theirs = scipy.optimize.linear_sum_assignment(np.minimum(distances, MATCH_DISTANCE))
        close = distances[mine, theirs] < MATCH_DISTANCE
        rows[anonymous[mine[close]]] = free[theirs[close]]
    return rows


def gaps_to_people(body: Footprint, pose: Floats, people: People) -> Floats:
    """Between the robot's outline and each person's."""
    x, y, heading = pose
    return np.array([gap_to_point(body, x, y, heading, *place)[0] for place in people.positions]) - people.radii


def misplaced(believed: Objects, true: Objects) -> int:
    """The objects that are missing from the graph, or in it wrongly. One in the wrong place counts once."""
    near = np.linalg.norm(believed.positions[:, None, :2] - true.positions[:, :2], axis=2) < _RIGHT_PLACE
    near &= np.array(believed.labels, dtype=str)[:, None] == np.array(true.labels, dtype=str)
    right = int(near[scipy.optimize.linear_sum_assignment(near, maximize=True)].sum())
    return (Counter(believed.labels) | Counter(true.labels)).total() - right


class Tally:
    """Running totals over an episode's frames."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self.scene_error = 0.0
        self.robot_error, self.people_error = RootMeanSquare(), RootMeanSquare()
        self.unsafe_ticks = self.solver_failures = 0
        self._stage_ms = array("f")

    def add(self, frame: Frame) -> None:
        self._stage_ms.extend([frame.stage_ms[stage] for stage in STAGES])
        if frame.robot is not None and frame.belief is not None:
            self.robot_error.add((frame.belief.pose - frame.robot.pose)[None, :2])
            rows = match_to_truth(frame.belief.people, frame.people)
            self.people_error.add(frame.belief.people.positions[rows >= 0] - frame.people.positions[rows[rows >= 0]])
        if frame.scene is not None and frame.objects is not None:
            self.scene_error += self._dt * misplaced(frame.scene.objects, frame.objects)
        if frame.plan is not None:
            self.unsafe_ticks += not frame.plan.safe
            self.solver_failures += frame.plan.solver_failed

    def timings(self) -> tuple[dict[str, float], dict[str, float]]:
        stages = np.array(self._stage_ms, dtype=float).reshape(-1, len(STAGES))
        median, p99 = np.percentile(stages.sum(axis=1), [50, 99]).tolist()
        return {"median": median, "p99": p99}, dict(zip(STAGES, np.median(stages, axis=0).tolist(), strict=True))
