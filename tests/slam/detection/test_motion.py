import math

import numpy as np
import pytest

from dynosim.core.records import Scan
from dynosim.slam.detection import detector
from dynosim.slam.detection.classifier import Candidates
from dynosim.slam.detection.sweep import Sweep, SweepHistory
from dynosim.slam.tracking.filters import new_tracks
from dynosim.world.world import World

BEARINGS = np.linspace(-math.pi, math.pi, 720, endpoint=False)
EMPTY = Scan(BEARINGS, np.full(720, 8.0))
POLE = Scan(BEARINGS, np.where(np.abs(BEARINGS) < 0.03, 3.0, 8.0))  # 3 m ahead


def test_a_static_object_stays_static_when_a_loop_closure_moves_the_robot():
    history, before, after = SweepHistory(), np.array([1.0, 2, 0.3]), np.array([1.5, 1, 0.7])
    for time in (0.0, 0.5, 1.0):
        history.add(time, Sweep.of(POLE, before), np.zeros(720), np.empty((0, 2)))
    history.apply_correction(before, after)
    pole = np.array([[1.5 + 3 * math.cos(0.7), 1 + 3 * math.sin(0.7)]])
    motion = history.motion(2.0, Sweep.of(POLE, after), pole, np.zeros(1, np.int64), pole)
    assert motion.moved[0] == 0 and motion.static[0] > 0.9


@pytest.mark.parametrize("speed", [0.0, 1.0])
def test_a_shape_that_appears_in_free_space_is_strong_evidence_only_once_its_track_moves(monkeypatch, speed):
    people_detector, place = detector.PeopleDetector(World()), np.array([[3.0, 0]])
    tracks = new_tracks(place, 0.01 * np.eye(2)[None])
    tracks["state"][0, 3] = tracks["displacement"][0, 1] = speed
    for time in np.arange(0, 3, 0.25):
        people_detector.detect(time, EMPTY, np.zeros(3), tracks[:0])
    log_odds, segments = np.array([-1.0]), np.array([[358, 363]])
    unclear_shape = Candidates(place, np.full(1, 0.05), log_odds, np.ones(1, bool), segments, np.zeros(1, np.int64))
    monkeypatch.setattr(detector, "find_candidates", lambda *_: unclear_shape)
    (evidence,) = people_detector.detect(3.0, POLE, np.zeros(3), tracks).evidence
    assert evidence > 2 if speed else 0 < evidence < 0.5
