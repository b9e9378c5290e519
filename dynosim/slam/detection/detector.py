"""Detects people in scans. A small network judges each segment of a sweep, and votes for a person's centre.

benchmarks/people_network.py trains the network.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.geometry import length
from dynosim.core.inference import run_network
from dynosim.slam.detection.features import describe, segment_centres, split_segments
from dynosim.slam.detection.sweep import Sweep, SweepHistory
from dynosim.world.walls import Walls, clearance
from dynosim.world.world import World

NETWORK = Path(__file__).with_name("detector.onnx")
# The network's outputs: the log odds of legs and of a torso against anything else; the offset from the segment to the
# person's centre; and their velocity. Each vector is along the beam, then to its left, then the log of its scale.
LEGS, TORSO, OFFSET, VELOCITY, OUTPUTS = 0, 1, 2, 5, 8

_IDENTITY = np.eye(2)
_MIN_LOG_ODDS = -5.0  # a less likely segment does not vote
_SIGMA_PER_SCALE = 1.22  # of Student's t with 6 degrees of freedom, to which the errors were fitted
_MIN_SIGMA = 0.015  # metres; the floor on a centre's sigma, for errors in the pose
_MERGE_DISTANCE = 0.38  # metres within which votes are for one person
_WALL_MARGIN = 0.07  # metres from a known wall within which a segment is that wall
_WALL_MARGIN_PER_METRE = 0.005  # more for each metre of range, for errors in heading
_CLEAR_LOG_ODDS = 4.0  # a clearer detection that walks shows whether the lidar sees legs or torsos
_WALKING_SPEED = 0.5  # m/s, likewise
_HEIGHT_MEMORY = 200  # detections over which that estimate is averaged
_MIN_HEIGHT_PROBABILITY = 0.01  # of legs and of torsos, so that a wrong estimate can recover


class Candidates(NamedTuple):
    """Objects that may be people, in the world's frame."""

    points: Floats  # (N, 2): their centres
    sigmas: Floats  # metres, in any direction
    evidence: Floats  # the log odds that each is a person
    velocities: Floats  # (N, 3): x, y and sigma

    @property
    def noise(self) -> Floats:
        return self.sigmas[:, None, None] ** 2 * _IDENTITY


NO_CANDIDATES = Candidates(np.empty((0, 2)), np.empty(0), np.empty(0), np.empty((0, 3)))


class PeopleDetector:
    """It keeps the last few seconds of sweeps, and learns from walkers whether the lidar sees legs or torsos."""

    def __init__(self, floor_plan: World) -> None:
        self.history = SweepHistory()
        self._walls = floor_plan.walls
        self._height_counts = np.full(2, 3.0)  # decaying counts of walking legs and of walking torsos

    def detect(self, time: float, sweep: Sweep) -> Candidates:
        segments = split_segments(sweep.ranges, sweep.step)
        centres = segment_centres(*sweep[:3], segments)
        if self._walls.rows:
            clear = _are_clear_of_walls(self._walls, centres)
            segments, centres = segments[clear], centres[clear]
        features = describe(float(time), *sweep[:3], segments, centres, self.history.sweeps, self.history.newest)
        self.history.add(time, sweep)
        outputs = run_network(NETWORK, features)
        votes = _votes(outputs, centres, self._height_counts)
        people = _merge_votes(votes[np.argsort(-votes[:, 0], kind="stable")])
        sigmas = np.hypot(people[:, 3], _MIN_SIGMA)
        return Candidates(people[:, 1:3].copy(), sigmas, people[:, 0].copy(), people[:, 4:].copy())


@compiled
def _are_clear_of_walls(walls: Walls, centres: Floats) -> Bools:
    clear = np.empty(len(centres), np.bool_)
    for row in range(len(centres)):
        margin = _WALL_MARGIN + _WALL_MARGIN_PER_METRE * centres[row, 2]
        clear[row] = clearance(walls, centres[row, 0], centres[row, 1], 2 * margin) > margin
    return clear


@compiled
def _votes(outputs: Floats, centres: Floats, height_counts: Floats) -> Floats:
    """Rows of log odds, then x, y and sigma of the centre and of the velocity, in the world.

    This also updates `height_counts`.
    """
    votes, count = np.empty((len(outputs), 7)), 0
    share = height_counts[0] / (height_counts[0] + height_counts[1])
    share = min(max(share, _MIN_HEIGHT_PROBABILITY), 1 - _MIN_HEIGHT_PROBABILITY)
    for row in range(len(outputs)):
        output, vote = outputs[row], votes[count]
        legs, torso = math.exp(np.float64(output[LEGS])), math.exp(np.float64(output[TORSO]))
        vote[0] = math.log(2 * share * legs + 2 * (1 - share) * torso)
        if not vote[0] > _MIN_LOG_ODDS:
            continue
        cos, sin = math.cos(centres[row, 3]), math.sin(centres[row, 3])
        for column, source in ((1, OFFSET), (4, VELOCITY)):
            vote[column] = cos * output[source] - sin * output[source + 1]
            vote[column + 1] = sin * output[source] + cos * output[source + 1]
            vote[column + 2] = _SIGMA_PER_SCALE * math.exp(output[source + 2])
        vote[1], vote[2] = vote[1] + centres[row, 0], vote[2] + centres[row, 1]
        if vote[0] > _CLEAR_LOG_ODDS and length(vote[4], vote[5]) > _WALKING_SPEED:
            for kind in range(2):
                height_counts[kind] += (kind == (torso > legs)) - height_counts[kind] / _HEIGHT_MEMORY
        count += 1
    return votes[:count]


@compiled
def _merge_votes(votes: Floats) -> Floats:
    """Votes come most likely first. A group has its best vote's log odds, and weighted means of the rest."""
    groups, weights, count = np.zeros_like(votes), np.zeros((len(votes), 2)), 0
    for vote in votes:
        owner, nearest = count, _MERGE_DISTANCE
        for group in range(count):
            distance = length(vote[1] - groups[group, 1], vote[2] - groups[group, 2])
            if distance < nearest:
                owner, nearest = group, distance
        if owner == count:
            groups[count, 0], count = vote[0], count + 1
        for part in range(2):
            weight = 1 / (vote[3 * part + 3] ** 2 * (1 + math.exp(-vote[0])))
            weights[owner, part] += weight
            # The votes come from mostly the same beams, so more votes do not reduce the sigma.
            for column in range(3 * part + 1, 3 * part + 4):
                groups[owner, column] += weight / weights[owner, part] * (vote[column] - groups[owner, column])
    return groups[:count]
