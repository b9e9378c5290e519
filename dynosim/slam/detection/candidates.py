"""Things in one sweep that are shaped at all like a person: each piece votes for a middle, and near votes merge."""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.geometry import from_polar, length
from dynosim.slam.detection.classifier import ALONG, LEFT, LEGS, LOG_SIGMA, TORSO, classify
from dynosim.slam.detection.cutouts import cutouts_of, middles_of, pieces_of
from dynosim.slam.detection.sweep import Sweep
from dynosim.world.walls import Walls, clearance

_FARTHEST = 12.0  # metres
_WIDEST_SPACING = 0.14  # metres between beams; further out, a leg slips between them
LEAST_ODDS = -4.5
_ONE_PERSON = 0.38  # metres between votes
_ON_A_WALL, _ON_A_WALL_PER_METRE = 0.07, 0.005
_ACROSS_A_PIECE = np.linspace(0, 1, 4)


class Candidates(NamedTuple):
    middles: Floats  # (N, 2), in the world
    sigmas: Floats
    odds: Floats  # the log odds of a person, by shape alone
    legs: Bools  # rather than a torso
    pieces: Ints  # (P, 2), the first beam of each and the one after its last
    owners: Ints  # (P,), the candidate of each piece

    def samples(self, sweep: Sweep) -> tuple[Ints, Ints]:
        """A few beams with returns from across each piece, and their candidates."""
        first, last = self.pieces[:, :1], self.pieces[:, 1:] - 1
        beams = np.rint(first + (last - first) * _ACROSS_A_PIECE).astype(np.int64)
        beams = np.where(np.isfinite(sweep.ranges[beams]), beams, first)
        return beams.ravel(), self.owners.repeat(len(_ACROSS_A_PIECE))


def candidates_in(sweep: Sweep, walls: Walls, leg_share: float) -> Candidates:
    """`leg_share` is the chance that the lidar meets people's legs, and not their torsos."""
    pieces = pieces_of(sweep.ranges, sweep.step, min(_FARTHEST, _WIDEST_SPACING / sweep.step))
    polar = middles_of(sweep.ranges, sweep.step, pieces)
    if walls.rows:
        unexplained = _off_the_walls(walls, from_polar(sweep.eye, *polar.T), polar[:, 0].copy())
        pieces, polar = pieces[unexplained], polar[unexplained]
    outputs = classify(cutouts_of(sweep.ranges, sweep.step, polar))
    legs = outputs[:, LEGS] + math.log(2 * leg_share)
    torso = outputs[:, TORSO] + math.log(2 * (1 - leg_share))
    odds = np.logaddexp(legs, torso)
    rows = np.argsort(-odds, kind="stable")[: np.count_nonzero(odds > LEAST_ODDS)]
    outputs, (distances, angles) = outputs[rows], polar[rows].T
    votes = (distances + outputs[:, ALONG] + 1j * outputs[:, LEFT]) * np.exp(1j * (sweep.eye[2] + angles))
    points, sigmas = np.column_stack([votes.real, votes.imag]) + sweep.eye[:2], np.exp(outputs[:, LOG_SIGMA])
    owners, leaders, middles, sigmas = _merge(points, sigmas, odds[rows])
    return Candidates(middles, sigmas, odds[rows[leaders]], (legs > torso)[rows[leaders]], pieces[rows], owners)


@compiled
def _off_the_walls(walls: Walls, points: Floats, distances: Floats) -> Bools:
    off = np.empty(len(points), np.bool_)
    for row in range(len(points)):
        slack = _ON_A_WALL + _ON_A_WALL_PER_METRE * distances[row]
        off[row] = clearance(walls, points[row, 0], points[row, 1], 2 * slack) > slack
    return off


@compiled
def _merge(votes: Floats, sigmas: Floats, odds: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Votes come likeliest first. Returns each one's group, and each group's first vote, mean and deviation."""
    owners, leaders, count = np.empty(len(votes), np.int64), np.empty(len(votes), np.int64), 0
    middles, spreads, weights = np.zeros((len(votes), 2)), np.zeros(len(votes)), np.zeros(len(votes))
    for vote in range(len(votes)):
        owner, nearest = count, _ONE_PERSON
        for group in range(count):
            distance = length(votes[vote, 0] - middles[group, 0], votes[vote, 1] - middles[group, 1])
            if distance < nearest:
                owner, nearest = group, distance
        if owner == count:
            leaders[count], count = vote, count + 1
        weight = 1 / (sigmas[vote] ** 2 * (1 + math.exp(-odds[vote])))
        owners[vote] = owner
        weights[owner] += weight
        for axis in range(2):
            middles[owner, axis] += weight / weights[owner] * (votes[vote, axis] - middles[owner, axis])
        # The votes come from much the same beams, so two are no surer than one.
        spreads[owner] += weight / weights[owner] * (sigmas[vote] - spreads[owner])
    return owners, leaders[:count], middles[:count], spreads[:count]
