"""The table of people when they are detected in scans, where any object may be a candidate.

A sequential test on the candidates' evidence decides how long a track lives. A small network gives its confidence, and
that decides whether it is confirmed. benchmarks/people_confidence.py trains the network.
"""

import math
from pathlib import Path

import numpy as np
from scipy.special import expit

from dynosim.core.arrays import Bools, Floats, Ints, Records, compiled
from dynosim.core.geometry import length
from dynosim.core.inference import run_network
from dynosim.slam.detection.detector import Candidates
from dynosim.slam.detection.sweep import Sweep, beam_shares
from dynosim.slam.tracking.filters import UNMATCHED, new_tracks
from dynosim.slam.tracking.track_table import MAX_VARIANCE, TrackTable

NETWORK = Path(__file__).with_name("confidence.onnx")
FEATURES = 20
_CONFIRM, _KEEP = 0.5, 0.3  # the confidence at which a track is confirmed, and down to which it stays so
_KEEP_HIDDEN = 0.75  # the same for one that has gone undetected; most false tracks are those that have drifted away
_HIDDEN_TIME = 0.15  # seconds; one missed detection does not count
_SUSPECT_CONFIDENCE = 0.05  # an unconfirmed track with less is not reported

# Evidence and scores are log odds. The network was trained with these values.
_BIRTH_EVIDENCE = -2.0  # a candidate with less starts no track
_CLEAR_EVIDENCE = 2.0
_MAX_GAIN, _MAX_LOSS = 5.0, 3.0  # of the score in one scan; a miss in plain view costs the most
_MIN_SCORE, _KNOWN_SCORE, _MAX_SCORE = -4.0, 3.0, 10.0  # removed below; matched first and kept while hidden; the limit
_EVIDENCE_PERIOD = 0.1  # seconds; scans that come faster are not independent
_MEMORY = 1.0  # seconds; the time constant of a track's means
_MISS_TIMEOUT = 0.35  # seconds for which a person in plain view, or a track that is not known, may go undetected
_BODY_RADIUS = 0.25  # metres within which two tracks are one person, and a person has stayed in place
_MIN_BIRTH_DISTANCE = 0.4  # metres from a detected track, within which a new track would be the same person
_WALKED_DISPLACEMENT = 0.6  # metres; a track that has moved further is not furniture
_FOLLOWED_BONUS = 10.0  # widens the gate of someone who was just detected, since people stop and turn abruptly
_PLAIN_VIEW = 0.8  # the share of the beams towards a track that must reach it


class LidarTracks(TrackTable):
    """Each scan calls `match_candidates`, corrects the filters, and then calls `review` and `confirm`."""

    def match_candidates(self, found: Candidates) -> Ints:
        """The row of each candidate's track."""
        tracks = self.tracks
        costs = _match_costs(tracks, found.evidence, found.velocities)
        costs -= _FOLLOWED_BONUS * (tracks["confirmed"] & (tracks["unseen"] < 1.5 * self._dt))
        rows = self._assign(found.points, found.noise, costs, tracks["score"] > _KNOWN_SCORE)
        _record_hits(tracks, rows, found.points, found.evidence, self._dt)
        return rows

    def review(self, found: Candidates, rows: Ints, sweep: Sweep | None) -> Floats:
        """Start and remove tracks. Returns each track's features, for `confirm`."""
        born = _are_born(self.tracks, rows, found.points, found.evidence)
        if born.any():
            new = new_tracks(found.points[born], found.noise[born])
            _initialise(new, found.evidence[born], found.velocities[born])
            self._append(new)
        sweep = sweep or Sweep(np.zeros(3), math.tau, np.zeros(1, np.float32), 0.0)
        kept, features = _review(self.tracks, *sweep, self._dt, float(self._settings.max_unseen))
        if not kept.all():
            self.tracks = self.tracks[kept]
        return features[kept]

    def confirm(self, features: Floats) -> None:
        if len(tracks := self.tracks):
            tracks["confidence"] = confidences = expit(run_network(NETWORK, features)[:, 0])
            required = np.where(tracks["confirmed"], _KEEP, _CONFIRM)
            tracks["confirmed"] = confidences >= np.where(tracks["unseen"] > _HIDDEN_TIME, _KEEP_HIDDEN, required)

    def suspects(self) -> Bools:
        return np.asarray(~self.tracks["confirmed"] & (self.tracks["confidence"] > _SUSPECT_CONFIDENCE))


@compiled
def _match_costs(tracks: Records, evidence: Floats, velocities: Floats) -> Floats:
    """Twice the negative log likelihood that each candidate is a person, and has each track's velocity."""
    costs = np.empty((len(evidence), len(tracks)))
    for row in range(len(evidence)):
        for column, track in enumerate(tracks):
            variance = velocities[row, 2] ** 2 + (track.covariance[2, 2] + track.covariance[3, 3]) / 2
            squared = (velocities[row, 0] - track.state[2]) ** 2 + (velocities[row, 1] - track.state[3]) ** 2
            # Student's t with 4 degrees of freedom, since the candidates' velocities have outliers.
            costs[row, column] = 6 * math.log1p(squared / variance / 4) + 2 * math.log1p(math.exp(-evidence[row]))
    return costs


@compiled
def _record_hits(tracks: Records, rows: Ints, points: Floats, evidence: Floats, dt: float) -> None:
    weight = min(dt / _EVIDENCE_PERIOD, 1.0)
    for index, row in enumerate(rows):
        if row == UNMATCHED:
            continue
        track, x, y, gain = tracks[row], points[index, 0], points[index, 1], evidence[index]
        track.hits, track.unseen, track.misses, track.evidence = track.hits + 1, 0.0, 0, gain
        share = max(1 - math.exp(-dt / _MEMORY), 1 / track.hits)
        track.mean_evidence += share * (gain - track.mean_evidence)
        track.mean_innovation += share * (length(x - track.state[0], y - track.state[1]) - track.mean_innovation)
        if gain > _CLEAR_EVIDENCE:
            track.anchor[0], track.anchor[1] = x, y
        elif track.has_walked and length(x - track.anchor[0], y - track.anchor[1]) < _BODY_RADIUS:
            gain = max(gain, 0.0)  # someone who walked here may look like furniture while they stand
        track.score = min(track.score + weight * min(max(gain, -_MAX_LOSS), _MAX_GAIN), _MAX_SCORE)
        moved = length(track.displacement[0], track.displacement[1]) > _WALKED_DISPLACEMENT
        track.has_walked |= moved and track.score > _KNOWN_SCORE


@compiled
def _are_born(tracks: Records, rows: Ints, points: Floats, evidence: Floats) -> Bools:
    born = np.empty(len(rows), np.bool_)
    for index in range(len(rows)):
        born[index] = rows[index] == UNMATCHED and evidence[index] > _BIRTH_EVIDENCE
        for track in tracks:
            distance = length(points[index, 0] - track.state[0], points[index, 1] - track.state[1])
            born[index] &= track.unseen > 0 or distance > _MIN_BIRTH_DISTANCE
    return born


@compiled
def _initialise(tracks: Records, evidence: Floats, velocities: Floats) -> None:
    for row, track in enumerate(tracks):
        track.evidence = track.mean_evidence = evidence[row]
        track.score = min(evidence[row], _MAX_GAIN)
        for axis in range(2):
            track.anchor[axis], track.state[2 + axis] = track.state[axis], velocities[row, axis]
            track.covariance[2 + axis, 2 + axis] = velocities[row, 2] ** 2


@compiled
def _review(
    tracks: Records, lidar: Floats, step: float, ranges: Floats, max_range: float, dt: float, max_unseen: float
) -> tuple[Bools, Floats]:
    """Count the misses. Returns which tracks to keep, and the features of each."""
    kept, features = np.empty(len(tracks), np.bool_), np.empty((len(tracks), FEATURES), np.float32)
    for row, track in enumerate(tracks):
        x, y, missed = track.state[0], track.state[1], track.unseen > 0
        distance, (hits, passes) = (
            length(x - lidar[0], y - lidar[1]),
            beam_shares(lidar, step, ranges, x, y, _BODY_RADIUS),
        )
        if missed and hits + passes > _PLAIN_VIEW and distance < max_range:
            track.misses += 1
            # Beams that still end on the person are no sign that they have gone.
            track.score -= min(dt / _EVIDENCE_PERIOD, 1.0) * _MAX_LOSS * (1 - 0.7 * (hits > 0.1 and track.has_walked))
        track.hit_rate += (1 - math.exp(-dt / _MEMORY)) * (1 - missed - track.hit_rate)
        variance = track.covariance[0, 0] + track.covariance[1, 1]
        timeout = max_unseen if track.score > _KNOWN_SCORE or track.has_walked else max(_MISS_TIMEOUT, 1.5 * dt)
        kept[row] = (
            track.score > _MIN_SCORE and track.unseen < timeout + 1e-9 and not (missed and variance > MAX_VARIANCE)
        )
        nearest = 1.5
        for index, other in enumerate(tracks):
            if index != row and other.unseen == 0 and other.score > 0:
                gap = length(x - other.state[0], y - other.state[1])
                nearest = min(nearest, gap)
                # Of two tracks on one person, keep the detected one, and then the older.
                kept[row] &= gap > _BODY_RADIUS or (index > row and track.unseen < _MISS_TIMEOUT)
        out = features[row]
        out[0], out[1], out[2] = track.score / 5, track.evidence / 5, track.mean_evidence / 5
        out[3], out[4], out[5], out[6] = missed, min(track.unseen, 2.0), min(track.misses * dt, 1.0) * 4, track.hit_rate
        out[7], out[8], out[9] = (
            min(math.log(track.hits * dt / 0.5), 2.0),
            math.log(dt / 0.1),
            math.log(variance / 0.03) / 3,
        )
        out[10], out[11] = (
            math.sqrt(track.covariance[2, 2] + track.covariance[3, 3]),
            length(track.state[2], track.state[3]),
        )
        out[12], out[13] = length(track.displacement[0], track.displacement[1]) / 2, track.has_walked
        out[14], out[15] = min(length(x - track.anchor[0], y - track.anchor[1]), 1.5), 10 * track.mean_innovation
        out[16], out[17], out[18], out[19] = 2 * hits, passes, nearest, math.log(max(distance, 0.1) / 3)
    return kept, features
