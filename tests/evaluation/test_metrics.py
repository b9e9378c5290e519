import math

import numpy as np
import pytest
from scipy import stats

from dynosim import Command, Episode, People, RobotState, SensorSettings, Tracks, World
from dynosim.evaluation.episode_metrics import EpisodeMetrics, TrackingScore, motion_metrics, time_to_collision
from dynosim.evaluation.reports import statistics

ROBOT = RobotState(np.zeros(3), np.array([1.0, 0]), Command(), 0.3)


def people_at(positions, velocity=(0, 0)):
    positions, count = np.array(positions, float), len(positions)
    return People(
        np.arange(count),
        positions,
        np.tile(velocity, (count, 1)),
        np.zeros(count),
        np.full(count, 0.3),
        positions,
    )


def measure(**scenario):
    episode = Episode({"planner": "straight", "prior": "cvm", "perception": "oracle"} | scenario)
    metrics = EpisodeMetrics(episode)
    for frame in episode:
        metrics.add(frame)
    return metrics.row()


def test_motion_on_a_circle():
    angles = 0.5 * np.arange(101) / 10
    metrics = motion_metrics(2 * np.column_stack([np.cos(angles), np.sin(angles)]), 0.1)
    expected = {"path_length": 10, "stalled_time": 0, "mean_acceleration": 0.5, "max_jerk": 0.25}
    assert {key: metrics[key] for key in expected} == pytest.approx(expected, rel=1e-3)


def test_time_to_collision():
    assert time_to_collision(ROBOT, people_at([[4.6, 0]], (-1, 0))) == pytest.approx(2.0)
    assert time_to_collision(ROBOT, people_at([[4, 0.7], [-2, 0]])) == math.inf


def test_driving_past_someone_standing():
    row = measure(robot={"goal": [10, 0], "max_speed": 1.0, "visible": False}, crowd={"people": [{"start": [5, 1]}]})
    assert (row["spl"], row["min_clearance"]) == pytest.approx((1, 0.35), abs=0.011)
    assert row["intrusion_time"] == pytest.approx(2 * math.sqrt(1.15**2 - 1), abs=0.1)
    assert (row["forecast_ade"], row["forecast_coverage"], row["mota"], row["people_delay"]) == (0, 1, 1, 0)


def test_spl_is_against_the_way_around_walls():
    assert (
        0.85 < measure(world={"walls": [[3, -3, 3, 3]]}, robot={"goal": [6, 0], "kinematics": "holonomic"})["spl"] < 1
    )


def test_only_a_robot_in_the_way_delays_people():
    def delay(y):
        return measure(
            time_limit=8, robot={}, crowd={"people": [{"start": [3, y], "waypoints": [[-20, y]], "speed": 1}]}
        )["people_delay"]

    assert delay(4) == 0
    assert 0.3 < delay(0.1) < 8  # at most the episode's length


def test_mota_counts_misses_false_tracks_and_id_switches():
    score, people = TrackingScore(SensorSettings(), World()), people_at([[2, 0], [5, 0]])
    for ids, positions in [
        ([7, 8], [2, 5]),
        ([7], [2]),
        ([7, 9], [2, 5]),
        ([7, 9, 3], [2, 5, 8]),
        ([7, 9], [2, 5]),
    ]:
        points = np.column_stack([positions, np.zeros(len(ids))])
        score.add(ROBOT, people, Tracks(np.array(ids), points, None, None, None, None))
    assert score.mota == pytest.approx(1 - 3 / 10)


def test_intervals_and_tests_agree_with_scipy():
    assert statistics.wilson_interval(43, 50) == pytest.approx(
        stats.binomtest(43, 50).proportion_ci(method="wilson"), abs=1e-6
    )
    assert statistics.mcnemar_p_value(3, 11) == pytest.approx(stats.binomtest(3, 14).pvalue)
    assert statistics.mean_interval([1, 2, 4, 8]) == pytest.approx(
        stats.ttest_1samp([1, 2, 4, 8], 0).confidence_interval()
    )
