"""Finds the shapes of people in one sweep.

The sweep is split into short segments. A small network classifies each segment from its cutout: the depths around the
segment, sampled in metres so that near and far objects look alike. Each segment votes for a person's centre, and near
votes merge into a candidate. benchmarks/people_classifier.py trains the network.
"""

import math
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.geometry import from_polar, length
from dynosim.slam.detection.sweep import MIN_LOG_ODDS, Sweep
from dynosim.world.walls import Walls, clearance

WEIGHTS = Path(__file__).with_name("classifier.npz")
# The network's outputs: the log odds of legs and of a torso against anything else; the metres from the segment to the
# person's centre, along the beam and to its left; and the log of that offset's sigma.
LEGS, TORSO, ALONG, LEFT, LOG_SIGMA = range(5)

_SHARES = np.linspace(-1, 1, 33)
_SAMPLE_OFFSETS = 0.3 * _SHARES + 0.45 * _SHARES**3  # metres to the side: every 2 cm in the middle, and out to 75 cm
FEATURES = 2 * len(_SAMPLE_OFFSETS) + 2  # two depth channels, the beam spacing and the range
_FINE_DEPTH = 0.1  # metres that the first channel resolves
_COARSE_DEPTH = 0.8  # metres that the second channel resolves
_MAX_RANGE_JUMP = 0.11  # metres between returns from one surface, beyond what the beam spacing explains
_MAX_GAP = 0.04  # metres of missing returns that do not end a surface
_MAX_SEGMENT_LENGTH = 0.28  # metres; a longer surface is split, since it may be several people
_MAX_RANGE = 12.0  # metres; the network is trained up to this range
_MAX_BEAM_SPACING = 0.14  # metres; with more, a leg fits between two beams
_MERGE_DISTANCE = 0.38  # metres within which votes are for one person
_WALL_MARGIN = 0.07  # metres from a known wall within which a segment is that wall
_WALL_MARGIN_PER_METRE = 0.005  # more for each metre of range, for errors in heading
_SEGMENT_SAMPLES = np.linspace(0, 1, 4)  # the places along a segment at which motion is checked


class Candidates(NamedTuple):
    """Objects that may be people."""

    centres: Floats  # (N, 2), in the world
    sigmas: Floats
    log_odds: Floats  # of a person, by shape alone
    is_legs: Bools  # rather than a torso
    segments: Ints  # (S, 2): the first beam of each segment, and the beam after its last
    owners: Ints  # (S,): the candidate of each segment

    def sample_beams(self, sweep: Sweep) -> tuple[Ints, Ints]:
        """A few beams with returns from each segment, and the candidate of each beam."""
        first, last = self.segments[:, :1], self.segments[:, 1:] - 1
        beams = np.rint(first + (last - first) * _SEGMENT_SAMPLES).astype(np.int64)
        beams = np.where(np.isfinite(sweep.ranges[beams]), beams, first)
        return beams.ravel(), self.owners.repeat(len(_SEGMENT_SAMPLES))


def find_candidates(sweep: Sweep, walls: Walls, leg_probability: float) -> Candidates:
    """`leg_probability` is the probability that the lidar is at the height of legs, and not of torsos."""
    segments = split_segments(sweep.ranges, sweep.step, min(_MAX_RANGE, _MAX_BEAM_SPACING / sweep.step))
    polar = segment_centres(sweep.ranges, sweep.step, segments)
    if walls.rows:
        clear = _is_clear_of_walls(walls, from_polar(sweep.pose, *polar.T), polar[:, 0].copy())
        segments, polar = segments[clear], polar[clear]
    outputs = make_cutouts(sweep.ranges, sweep.step, polar)
    for depth, layer in enumerate(_load_layers()):
        outputs = _apply_layer(layer, outputs, depth > 0)
    outputs = outputs.astype(float)
    legs = outputs[:, LEGS] + math.log(2 * leg_probability)
    torso = outputs[:, TORSO] + math.log(2 * (1 - leg_probability))
    log_odds = np.logaddexp(legs, torso)
    rows = np.argsort(-log_odds, kind="stable")[: np.count_nonzero(log_odds > MIN_LOG_ODDS)]
    outputs, (distances, angles) = outputs[rows], polar[rows].T
    votes = (distances + outputs[:, ALONG] + 1j * outputs[:, LEFT]) * np.exp(1j * (sweep.pose[2] + angles))
    points, sigmas = np.column_stack([votes.real, votes.imag]) + sweep.pose[:2], np.exp(outputs[:, LOG_SIGMA])
    owners, best, centres, sigmas = _merge_votes(points, sigmas, log_odds[rows])
    return Candidates(centres, sigmas, log_odds[rows[best]], (legs > torso)[rows[best]], segments[rows], owners)


@compiled
def split_segments(ranges: Floats, step: float, max_range: float) -> Ints:
    """The first beam of each segment, and the beam after its last. A surface ends at a jump, and is split evenly."""
    segments, count, first, last = np.empty((len(ranges), 2), np.int64), 0, -1, -1
    for beam in range(len(ranges) + 1):
        at_end = beam == len(ranges)
        if not at_end and not 0.0 < ranges[beam] <= max_range:
            continue
        if last >= 0:
            spacing = ranges[last] * step
            has_gap = at_end or (beam - last - 1) * spacing > _MAX_GAP
            if has_gap or abs(ranges[beam] - ranges[last]) > _MAX_RANGE_JUMP + 1.5 * spacing:
                width = length((last - first) * spacing, 0.5 * (ranges[last] - ranges[first]))
                beams = last + 1 - first
                parts = min(int(width / _MAX_SEGMENT_LENGTH) + 1, beams)
                for part in range(parts):
                    segments[count, 0] = first + beams * part // parts
                    segments[count, 1] = first + beams * (part + 1) // parts
                    count += 0.0 < ranges[segments[count, 0]] <= max_range
                first = -1
        first, last = beam if first < 0 else first, beam
    return segments[:count]


@compiled
def segment_centres(ranges: Floats, step: float, segments: Ints) -> Floats:
    """The mean range of each segment, and the angle of its centre from beam 0."""
    centres = np.empty((len(segments), 2))
    for row in range(len(segments)):
        total, count = 0.0, 0
        for beam in range(segments[row, 0], segments[row, 1]):
            if math.isfinite(ranges[beam]):
                total, count = total + ranges[beam], count + 1
        centres[row, 0], centres[row, 1] = total / count, step * (segments[row, 0] + segments[row, 1] - 1) / 2
    return centres


@compiled
def make_cutouts(ranges: Floats, step: float, centres: Floats) -> Floats:
    """(N, FEATURES): the depths behind each centre from right to left, fine and then coarse; beam spacing; range."""
    cutouts, size, samples = np.empty((len(centres), FEATURES), np.float32), len(ranges), len(_SAMPLE_OFFSETS)
    for row in range(len(centres)):
        distance, angle = centres[row, 0], centres[row, 1]
        for sample in range(samples):
            slope = _SAMPLE_OFFSETS[sample] / distance
            beam = math.floor((angle + math.atan(slope)) / step + 0.5) % size
            before, value, after = ranges[beam - 1], ranges[beam], ranges[(beam + 1) % size]
            if math.isnan(value):  # one invalid beam is a dropout, and several in a row are empty space
                value = math.inf if math.isnan(before + after) else max(before, after)
            elif distance * step < _MAX_GAP / 2 and abs(before - after) < _MAX_RANGE_JUMP:
                both = before + after  # where beams are dense, average three to reduce the noise
                value = (value + both) / 3 if abs(both / 2 - value) < _MAX_RANGE_JUMP else value
            depth = min(max(value / length(slope, 1.0) - distance, -_COARSE_DEPTH), _COARSE_DEPTH)
            cutouts[row, sample] = depth / (abs(depth) + _FINE_DEPTH)
            cutouts[row, samples + sample] = depth / _COARSE_DEPTH
        cutouts[row, -2], cutouts[row, -1] = math.log(distance * step / 0.025), math.log(distance / 3.0)
    return cutouts


def mirror_cutouts(cutouts: Floats) -> Floats:
    """The cutouts of the same scene with left and right exchanged."""
    samples = np.arange(len(_SAMPLE_OFFSETS))[::-1]
    return cutouts[:, [*samples, *(samples + len(_SAMPLE_OFFSETS)), -2, -1]]


@cache
def _load_layers() -> list[Floats]:
    with np.load(WEIGHTS) as stored:
        return [np.ascontiguousarray(stored[name], np.float32) for name in sorted(stored.files)]


@compiled
def _apply_layer(layer: Floats, inputs: Floats, relu: bool) -> Floats:
    """The layer's last row is its bias. This avoids BLAS, whose rounding may depend on the number of threads."""
    outputs = np.empty((len(inputs), layer.shape[1]), np.float32)
    for row in range(len(inputs)):
        for out in range(layer.shape[1]):
            outputs[row, out] = layer[-1, out]
        for source in range(inputs.shape[1]):
            value = inputs[row, source]
            if value > 0 or not relu:
                for out in range(layer.shape[1]):
                    outputs[row, out] += value * layer[source, out]
    return outputs


@compiled
def _is_clear_of_walls(walls: Walls, points: Floats, ranges: Floats) -> Bools:
    clear = np.empty(len(points), np.bool_)
    for row in range(len(points)):
        margin = _WALL_MARGIN + _WALL_MARGIN_PER_METRE * ranges[row]
        clear[row] = clearance(walls, points[row, 0], points[row, 1], 2 * margin) > margin
    return clear


@compiled
def _merge_votes(votes: Floats, sigmas: Floats, log_odds: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Votes come most likely first. Returns each vote's group, and each group's best vote, mean and sigma."""
    owners, best, count = np.empty(len(votes), np.int64), np.empty(len(votes), np.int64), 0
    centres, mean_sigmas, weights = np.zeros((len(votes), 2)), np.zeros(len(votes)), np.zeros(len(votes))
    for vote in range(len(votes)):
        owner, nearest = count, _MERGE_DISTANCE
        for group in range(count):
            distance = length(votes[vote, 0] - centres[group, 0], votes[vote, 1] - centres[group, 1])
            if distance < nearest:
                owner, nearest = group, distance
        if owner == count:
            best[count], count = vote, count + 1
        weight = 1 / (sigmas[vote] ** 2 * (1 + math.exp(-log_odds[vote])))
        owners[vote] = owner
        weights[owner] += weight
        for axis in range(2):
            centres[owner, axis] += weight / weights[owner] * (votes[vote, axis] - centres[owner, axis])
        # The votes come from mostly the same beams, so more votes do not reduce the sigma.
        mean_sigmas[owner] += weight / weights[owner] * (sigmas[vote] - mean_sigmas[owner])
    return owners, best[:count], centres[:count], mean_sigmas[:count]
