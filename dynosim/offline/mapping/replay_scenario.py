"""A scenario in which a simulated robot drives through the mapped building, among the recorded people."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from dynosim.core.arrays import Floats, Records
from dynosim.core.geometry import to_local, to_world
from dynosim.core.records import OccupancyMap

_STRETCH = 40.0  # seconds of the log that are driven again
_RADII = (0.25, 0.15)  # metres: the robot is the largest of these that has room
_PERSON_RADIUS = 0.2
_ROOM = 0.1  # metres to spare, beside the robot
_SHORTEST_TRIP = 2.0
_CLEAR_START = 1.0, 2.0  # nobody comes within this many metres of the start, for this many seconds
_WALKING = 0.3  # m/s


@dataclass(frozen=True, slots=True)
class _Floor:
    """The part of a map round a trip, cut into the regions within which a robot can drive."""

    regions: np.ndarray  # [row, column]; 0 where the robot does not fit
    corner: np.ndarray  # the (column, row) of the map at which the part begins
    occupancy: OccupancyMap

    @classmethod
    def around(cls, points: Floats, occupancy: OccupancyMap, radius: float) -> "_Floor":
        cells, margin = to_local(occupancy.origin, points) / occupancy.resolution, 8.0 / occupancy.resolution
        low, high = (np.maximum(edge, 0).astype(int) for edge in (cells.min(0) - margin, cells.max(0) + margin))
        free = np.pad(~occupancy.blocked[low[1] : high[1], low[0] : high[0]], 1)
        room = (ndimage.distance_transform_edt(free) - 1) * occupancy.resolution
        return cls(ndimage.label(room >= radius + _ROOM)[0], low - 1, occupancy)

    def regions_at(self, points: Floats) -> np.ndarray:
        cells = np.floor(to_local(self.occupancy.origin, points) / self.occupancy.resolution).astype(int) - self.corner
        columns, rows = np.clip(cells, 0, np.array(self.regions.shape[::-1]) - 1).T
        return np.asarray(self.regions[rows, columns])

    def all_points(self) -> Floats:
        cells = np.argwhere(self.regions)[:, ::-1] + self.corner + 0.5
        return to_world(self.occupancy.origin, cells[:: len(cells) // 2000 + 1] * self.occupancy.resolution)


def replay_scenario(occupancy: OccupancyMap, times: Floats, poses: Floats, people: Records) -> dict[str, Any] | None:
    """The `robot`, `crowd` and `time_limit` of a drive along the log's busiest stretch. None if the map has no room.

    People were only seen near the robot, so the new robot sets out where and when the real one did, at its pace.
    """
    first, end = _busiest_stretch(times, poses, people)
    way = poses[first:end, :2]
    near = people[(people["scan"] >= first) & (people["scan"] < end)]
    early = near["position"][times[near["scan"]] < times[first] + _CLEAR_START[1]]
    driven = float(np.hypot(*np.diff(way, axis=0).T).sum())
    speed = min(max(1.2 * driven / max(float(times[end - 1] - times[first]), 1.0), 0.5), 1.5)
    for radius in _RADII:
        floor = _Floor.around(way, occupancy, radius)
        # A robot that stood still offers no way to go: then go where the people went, or failing that anywhere.
        for places in (way, near["position"], floor.all_points()):
            if (trip := _trip(places, floor, early)) is None:
                continue
            start, goal = trip
            ahead = places[np.argmax(np.hypot(*(places - start).T) > 1.0)] if places is way else goal
            heading = math.atan2(ahead[1] - start[1], ahead[0] - start[0])
            return {
                "time_limit": math.ceil(_STRETCH + 2 * max(driven, math.dist(start, goal)) / speed),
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


def _busiest_stretch(times: Floats, poses: Floats, people: Records) -> tuple[int, int]:
    """The scans during which most people were seen, walkers above all; or else when the robot got farthest."""
    ends = times.searchsorted(times + _STRETCH)
    weights = np.where(np.hypot(*people["velocity"].T) > _WALKING, 20.0, 1.0)
    seen = np.concatenate([[0], np.cumsum(np.bincount(people["scan"], weights, len(times)))])
    progress = np.hypot(*(poses[ends - 1, :2] - poses[:, :2]).T)
    first = int(np.argmax(seen[ends] - seen[:-1] + np.minimum(progress / 100, 0.5)))
    return first, int(ends[first])


def _trip(places: Floats, floor: _Floor, early: Floats) -> tuple[Floats, Floats] | None:
    """In the region that holds most `places`: the first of them that is clear of people, and the farthest from it."""
    regions = floor.regions_at(places)
    if not regions.any():
        return None
    places = places[regions == np.bincount(regions[regions > 0]).argmax()]
    for start in places:
        if not len(early) or np.hypot(*(early - start).T).min() > _CLEAR_START[0]:
            goal = places[np.hypot(*(places - start).T).argmax()]
            return (start, goal) if math.dist(start, goal) >= _SHORTEST_TRIP else None
    return None
