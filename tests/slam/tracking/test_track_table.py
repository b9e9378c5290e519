import numpy as np
import pytest

from dynosim import Detections, Observation, SensorSettings, Tracker, TrackerSettings
from dynosim.core.records import NO_ID
from dynosim.slam.detection.detector import NO_CANDIDATES
from dynosim.slam.tracking.landmark_table import LandmarkTable
from dynosim.slam.tracking.lidar_tracks import LidarTracks


@pytest.mark.parametrize(("sigmas", "rows", "count"), [(3, [0], 1), (5, [], 1), (8, [1], 2)])
def test_a_detection_just_outside_a_landmarks_gate_is_dropped(sigmas, rows, count):
    table, noise = LandmarkTable(10), 0.005 * np.eye(2)[None]  # the difference of two detections has a sigma of 0.1 m
    for x in (3.0, 3.0 + 0.1 * sigmas):
        matched = table.match(Detections(np.array([NO_ID]), np.array([x]), np.zeros(1)), np.array([[x, 0]]), noise)
    assert (matched.ids.tolist(), len(table.ids)) == (rows, count)


@pytest.mark.parametrize(("gap", "kept"), [(0.1, 1), (0.4, 2)])
def test_of_two_tracks_on_one_person_the_older_is_kept(gap, kept):
    table = LidarTracks(TrackerSettings(), SensorSettings(detector="lidar"), 0.3, 0.1)
    for x in (2.0, 4.0):
        table.add(np.array([NO_ID]), np.array([[x, 0]]), 0.01 * np.eye(2)[None], np.ones(1))
    ids = table.tracks["id"].tolist()
    table.tracks["state"][1, 0] = 2 + gap
    table.review(NO_CANDIDATES, np.empty(0, np.int64), None)
    assert table.tracks["id"].tolist() == ids[:kept]


def test_an_outlier_moves_a_track_outside_the_graph_little():
    def shift(huber):
        tracker = Tracker([0, 0, 0], prior="cvm", settings=TrackerSettings(huber=huber, joint_people=0))
        for tick in range(21):
            seen = Detections(np.array([1]), np.array([4.0 + 2 * (tick == 20)]), np.zeros(1))
            belief = tracker.update(Observation(tick / 10, people=seen))
        return belief.people.positions[0, 0] - 4

    assert shift(2.5) < shift(1e6) / 2
