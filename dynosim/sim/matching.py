"""Compares what the robot sensed and believed with the truth."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.geometry import driven
from dynosim.core.records import People, Tracks
from dynosim.sim.frames import Frame
from dynosim.slam.tracking.track_table import FIRST_OWN_ID
from dynosim.world.footprint import Footprint, gap_to_point

MATCH_DISTANCE = 1.0  # m within which a track without the sensor's id is a person's, for the RMSE and MOTA
TRACKED_DISTANCE = 0.5  # m; the stricter limit for saying that someone is tracked, about the width of a body
BODY_REACH = 0.35  # m from a person's centre within which a lidar return is theirs; it covers a swinging leg


def match_points(points: Floats, others: Floats, reach: float) -> Ints:
    """Each point's row in `others` by the closest one-to-one pairing, or -1 if it has none within `reach`."""
    distances, matches = scipy.spatial.distance.cdist(points, others), np.full(len(points), -1)
    rows, columns = scipy.optimize.linear_sum_assignment(np.minimum(distances, reach))
    close = distances[rows, columns] < reach
    matches[rows[close]] = columns[close]
    return matches


def match_to_truth(tracks: Tracks, people: People) -> Ints:
    """Each track's row in `people`, or -1: by the sensor's id, or else by the closest one-to-one pairing."""
    rows = rows_of(tracks.ids, people.ids)
    anonymous = np.flatnonzero((rows < 0) & (tracks.ids >= FIRST_OWN_ID))
    if len(anonymous):
        free = np.delete(np.arange(len(people.ids)), rows[rows >= 0])
        matches = match_points(tracks.positions[anonymous], people.positions[free], MATCH_DISTANCE)
        rows[anonymous] = np.append(free, -1)[matches]
    return rows


def gaps_to_people(body: Footprint, pose: Floats, people: People) -> Floats:
    """The distances between the robot's outline and each person's."""
    x, y, heading = pose
    return np.array([gap_to_point(body, x, y, heading, *place)[0] for place in people.positions]) - people.radii


def truth_at(frames: Sequence[Frame], time: float) -> tuple[Floats, People]:
    """The robot's pose and the people at any time, such as a late observation's. Beyond `frames` it extrapolates."""
    frame = next((frame for frame in reversed(frames) if frame.time <= time + 1e-9), frames[0])
    assert frame.robot
    elapsed, people = time - frame.time, frame.people
    motion = frame.robot.motion if elapsed < 0 or frame is frames[-1] else frame.motion
    pose = driven(frame.robot.pose, elapsed * np.array([motion.v, motion.lateral, motion.omega]))
    return pose, replace(people, positions=people.positions + elapsed * people.velocities)
