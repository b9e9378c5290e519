"""A scenario in which a simulated robot drives through the mapped building, among the recorded people."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from dynosim.core.arrays import Floats, Records
from dynosim.core.geometry import to_local, to_world
from dynosim.core.records import OccupancyMap

_REPLAY_DURATION = 40.0  # seconds of the log that the scenario replays
_ROBOT_RADII = (0.25, 0.15)  # metres: the robot is the largest of these that fits
_PERSON_RADIUS = 0.2  # metres
_MIN_CLEARANCE = 0.1  # metres between the robot and the walls
_MIN_TRIP_LENGTH = 2.0  # metres from the start to the goal
_START_CLEARANCE = 1.0  # metres between the start and any person, so that the episode does not begin in a collision
_START_CLEAR_TIME = 2.0  # seconds for which that clearance must hold
_WALKING_SPEED = 0.3  # m/s; faster people count more in the choice of the interval


@dataclass(frozen=True, slots=True)
class _FreeSpace:
    """The part of a map around a path, labelled by the connected regions in which the robot can drive."""

    regions: np.ndarray  # [row, column]; 0 where the robot does not fit
    corner: np.ndarray  # the (column, row) of the map at which the part begins
    occupancy: OccupancyMap

    @classmethod
    def around(cls, points: Floats, occupancy: OccupancyMap, radius: float) -> "_FreeSpace":
        cells, margin = to_local(occupancy.origin, points) / occupancy.resolution, 8.0 / occupancy.resolution
        low, high = (np.maximum(edge, 0).astype(int) for edge in (cells.min(0) - margin, cells.max(0) + margin))
        free = np.pad(~occupancy.blocked[low[1] : high[1], low[0] : high[0]], 1)
        clearance = (ndimage.distance_transform_edt(free) - 1) * occupancy.resolution
        return cls(ndimage.label(clearance >= radius + _MIN_CLEARANCE)[0], low - 1, occupancy)

    def regions_at(self, points: Floats) -> np.ndarray:
        cells = np.floor(to_local(self.occupancy.origin, points) / self.occupancy.resolution).astype(int) - self.corner
        columns, rows = np.clip(cells, 0, np.array(self.regions.shape[::-1]) - 1).T
        return np.asarray(self.regions[rows, columns])

    def all_points(self) -> Floats:
        cells = np.argwhere(self.regions)[:, ::-1] + self.corner + 0.5
        return to_world(self.occupancy.origin, cells[:: len(cells) // 2000 + 1] * self.occupancy.resolution)


def replay_scenario(occupancy: OccupancyMap, times: Floats, poses: Floats, people: Records) -> dict[str, Any] | None:
    """The `robot`, `crowd` and `time_limit` of a drive in the log's busiest interval. None if the robot fits nowhere.

    People were only seen near the robot, so the new robot starts where and when the real one did, at its speed.
    """
    first, end = _busiest_interval(times, poses, people)
    path = poses[first:end, :2]
    nearby = people[(people["scan"] >= first) & (people["scan"] < end)]
    early_people = nearby["position"][times[nearby["scan"]] < times[first] + _START_CLEAR_TIME]
    path_length = float(np.hypot(*np.diff(path, axis=0).T).sum())
    speed = min(max(1.2 * path_length / max(float(times[end - 1] - times[first]), 1.0), 0.5), 1.5)
    for radius in _ROBOT_RADII:
        free_space = _FreeSpace.around(path, occupancy, radius)
        # Prefer the robot's path. If it stood still, use the people's positions, and then any free cell.
        for candidates in (path, nearby["position"], free_space.all_points()):
            if (trip := _choose_trip(candidates, free_space, early_people)) is None:
                continue
            start, goal = trip
            ahead = candidates[np.argmax(np.hypot(*(candidates - start).T) > 1.0)] if candidates is path else goal
            heading = math.atan2(ahead[1] - start[1], ahead[0] - start[0])
            return {
                "time_limit": math.ceil(_REPLAY_DURATION + 2 * max(path_length, math.dist(start, goal)) / speed),
                "robot": {
                    "start": [*start.round(3).tolist(), round(heading, 2)],
                    "goal": goal.round(3).tolist(),
                    "radius": radius,
                    "max_speed": round(speed, 1),
                    "max_turn_rate": 1.5,
                },
                "crowd": {"radius": _PERSON_RADIUS, "start_time": round(float(times[first] - times[0]), 2)},
            }
    return None


def _busiest_interval(times: Floats, poses: Floats, people: Records) -> tuple[int, int]:
    """The range of scans with the most people, weighted towards walkers. The robot's displacement breaks ties."""
    ends = times.searchsorted(times + _REPLAY_DURATION)
    weights = np.where(np.hypot(*people["velocity"].T) > _WALKING_SPEED, 20.0, 1.0)
    seen = np.concatenate([[0], np.cumsum(np.bincount(people["scan"], weights, len(times)))])
    displacement = np.hypot(*(poses[ends - 1, :2] - poses[:, :2]).T)
    first = int(np.argmax(seen[ends] - seen[:-1] + np.minimum(displacement / 100, 0.5)))
    return first, int(ends[first])


def _choose_trip(candidates: Floats, free_space: _FreeSpace, early_people: Floats) -> tuple[Floats, Floats] | None:
    """In the region with most candidates: the first that is clear of people as start, and the farthest as goal."""
    regions = free_space.regions_at(candidates)
    if not regions.any():
        return None
    candidates = candidates[regions == np.bincount(regions[regions > 0]).argmax()]
    for start in candidates:
        if not len(early_people) or np.hypot(*(early_people - start).T).min() > _START_CLEARANCE:
            goal = candidates[np.hypot(*(candidates - start).T).argmax()]
            return (start, goal) if math.dist(start, goal) >= _MIN_TRIP_LENGTH else None
    return None
