"""A scenario in which a simulated robot drives through the mapped building, among the recorded people."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from dynosim.core.arrays import Floats, Ints, Records
from dynosim.core.geometry import compose, to_local, to_world
from dynosim.core.records import OccupancyMap
from dynosim.planners.people import WALKING_SPEED

_REPLAY_DURATION = 40.0  # seconds of the log that the scenario replays
_ROBOT_RADII = (0.25, 0.15)  # metres: the robot is the largest of these that fits
_PERSON_RADIUS = 0.2  # metres
_MIN_CLEARANCE = 0.1  # metres between the robot and the walls
_SEARCH_MARGIN = 8.0  # metres around the path in which a trip is sought, which bounds the time
_MIN_TRIP_LENGTH = 2.0  # metres from the start to the goal
_START_CLEARANCE = 1.0  # metres between the start and any person, so that the episode does not begin in a collision
_START_CLEAR_TIME = 2.0  # seconds for which that clearance must hold


def replay_scenario(occupancy: OccupancyMap, times: Floats, poses: Floats, people: Records) -> dict[str, Any] | None:
    """The `robot`, `crowd` and `time_limit` of a drive in the log's busiest interval. None if the robot fits nowhere.

    People were only seen near the robot, so the new robot starts where and when the real one did, at its speed.
    """
    first, end = _busiest_interval(times, poses, people)
    path, resolution = poses[first:end, :2], occupancy.resolution
    nearby = people[(people["scan"] >= first) & (people["scan"] < end)]
    early_people = nearby["position"][times[nearby["scan"]] < times[first] + _START_CLEAR_TIME]
    path_length = float(np.hypot(*np.diff(path, axis=0).T).sum())
    speed = min(max(1.2 * path_length / max(float(times[end - 1] - times[first]), 1.0), 0.5), 1.5)
    clearances, corner = _clearances_around(path, occupancy)
    for radius in _ROBOT_RADII:
        regions = ndimage.label(clearances >= radius + _MIN_CLEARANCE)[0]  # connected, and 0 where it does not fit
        free = np.argwhere(regions)[:, ::-1] + 0.5
        # Prefer the robot's path. If it stood still, use the people's positions, and then any free cell.
        for candidates in (path, nearby["position"], to_world(corner, free[:: len(free) // 2000 + 1] * resolution)):
            cells = np.floor(to_local(corner, candidates) / resolution)
            found = ndimage.map_coordinates(regions, cells.T[::-1], order=0)
            if (trip := _choose_trip(candidates, found, early_people)) is None:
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


def _clearances_around(path: Floats, occupancy: OccupancyMap) -> tuple[Floats, Floats]:
    """The metres to a blocked cell in the part of the map around the path, and the pose of that part's corner."""
    cells, margin = to_local(occupancy.origin, path) / occupancy.resolution, _SEARCH_MARGIN / occupancy.resolution
    low, high = (np.maximum(edge, 0).astype(int) for edge in (cells.min(0) - margin, cells.max(0) + margin))
    free = np.pad(~occupancy.blocked[low[1] : high[1], low[0] : high[0]], 1)
    corner = compose(occupancy.origin, np.append(low - 1, 0) * occupancy.resolution)
    return (ndimage.distance_transform_edt(free) - 1) * occupancy.resolution, corner


def _busiest_interval(times: Floats, poses: Floats, people: Records) -> tuple[int, int]:
    """The range of scans with the most people, weighted towards walkers. The robot's displacement breaks ties."""
    ends = times.searchsorted(times + _REPLAY_DURATION)
    weights = np.where(np.hypot(*people["velocity"].T) > WALKING_SPEED, 20.0, 1.0)
    seen = np.concatenate([[0], np.cumsum(np.bincount(people["scan"], weights, len(times)))])
    displacement = np.hypot(*(poses[ends - 1, :2] - poses[:, :2]).T)
    first = int(np.argmax(seen[ends] - seen[:-1] + np.minimum(displacement / 100, 0.5)))
    return first, int(ends[first])


def _choose_trip(candidates: Floats, regions: Ints, early_people: Floats) -> tuple[Floats, Floats] | None:
    """In the region with most candidates: the first that is clear of people as start, and the farthest as goal."""
    if not regions.any():
        return None
    candidates = candidates[regions == np.bincount(regions[regions > 0]).argmax()]
    for start in candidates:
        if not len(early_people) or np.hypot(*(early_people - start).T).min() > _START_CLEARANCE:
            goal = candidates[np.hypot(*(candidates - start).T).argmax()]
            return (start, goal) if math.dist(start, goal) >= _MIN_TRIP_LENGTH else None
    return None
