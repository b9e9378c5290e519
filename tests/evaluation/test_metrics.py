import math
from dataclasses import astuple

import numpy as np
import pytest
from scipy import stats

from dynosim import (
    Belief,
    Command,
    Episode,
    Estimator,
    Forecast,
    People,
    Planner,
    RobotState,
    SensorSettings,
    Tracks,
    World,
)
from dynosim.core.geometry import from_polar, rotation, to_world
from dynosim.evaluation.episode_metrics import EpisodeMetrics, motion_metrics
from dynosim.evaluation.perception_metrics import TrackingScore
from dynosim.evaluation.reports import statistics
from dynosim.sim.collisions import proximity
from dynosim.world.footprint import Footprint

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
    disc = Footprint(np.empty((0, 2)), 0.3, 0.0)
    assert proximity(disc, ROBOT, people_at([[4.6, 0]], (-1, 0))) == pytest.approx((4.0, 2.0))
    assert proximity(disc, ROBOT, people_at([[4, 0.7], [-2, 0]])) == pytest.approx((1.4, math.inf))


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


class Scripted(Planner):
    """Ahead, a stop, a quarter turn on the spot, backwards, a stop, and ahead: a second each."""

    def plan(self, belief, route):
        commands = Command(1), Command(), Command(0, math.pi / 2), Command(np.float64(-0.5)), Command(), Command(0.5)
        return commands[min(int(belief.time + 1e-6), 5)]


def test_turning_stops_and_reversals_of_a_scripted_drive():
    robot = {"goal": [50, 0], "max_reverse_speed": 1, "max_turn_rate": 2}
    row = measure(planner=Scripted, time_limit=6, robot=robot)
    assert (row["turning"], row["stops"], row["reversals"]) == (pytest.approx(90 / 2), 2, 1)
    assert type(row["reversals"]) is int
    assert measure(time_limit=1, robot={})["turning"] is None


@pytest.mark.parametrize(
    ("goal", "people", "count"),
    [
        ([10, 0], [{"start": [3, 0.8]}, {"start": [6, -0.8]}], 2),  # gaps of 0.15 m
        ([10, 0], [{"start": [3, 0.9]}], 0),  # 0.25 m
        (None, [{"start": [3, 0.7], "waypoints": [[-9, 0.7]]}], 0),  # 0.05 m, but the robot stands
        ([10, 0], [{"start": [-2, 0.8], "waypoints": [[1.5, 0.8]], "speed": 2, "then": "leave"}], 0),  # from behind
    ],
)
def test_a_near_miss_needs_a_small_gap_that_the_robot_narrows(goal, people, count):
    robot = {"goal": goal, "max_speed": 1.0, "visible": False}
    assert measure(time_limit=8, robot=robot, crowd={"people": people})["near_misses"] == count


class Scored(Estimator):
    """Its frame is turned and shifted. It has the walker with a velocity error of 0.5 m/s, and a false track."""

    def update(self, observation):
        frame, walker = np.array([3.0, -1, 1]), from_polar(np.zeros(3), *astuple(observation.people)[1:3])
        positions = to_world(frame, np.array([walker[walker[:, 1].argmax()], [-2, -2]]))
        velocities, times = np.array([[0.5, 0.5], [0, 0]]) @ rotation(1).T, 0.4 * np.arange(1, 7)
        tracks = Tracks([1, 2], positions, velocities, np.zeros((2, 4, 4)), [0.3, 0.3], [0, 0])
        covariances = np.tile(np.diag([0.25, 0.04]), (2, 6, 1, 1))
        forecast = Forecast(times, positions[:, None] + times[:, None] * velocities[:, None], covariances)
        return Belief(observation.time, frame, np.zeros((3, 3)), Command(), tracks, forecast)


@pytest.mark.parametrize("latency", [0, 0.25])
def test_perception_metrics_of_an_estimator_with_known_errors(latency):
    people = [{"start": [-2, 1.5], "waypoints": [[50, 1.5]], "speed": 0.5, "tau": 0.1}, {"start": [2, -1]}]
    sensors = {"latency": latency, "noise": {"range": 1e-6, "bearing": 1e-6}}
    row = measure(perception=Scored, time_limit=7, robot={"visible": False}, crowd={"people": people}, sensors=sensors)
    expected = {"near_tracked": 0.5, "false_tracks": 0.5, "velocity_error": 0.5}
    expected |= {f"forecast_error_{ahead}s": 0.5 * (ahead + latency) for ahead in (1, 2)}
    expected |= {"ellipse_1s": 2 * 0.5 * math.sqrt(stats.chi2.ppf(0.95, 2))}
    assert {key: row[key] for key in expected} == pytest.approx(expected, abs=0.005)


def test_only_people_whom_the_lidar_sees_plainly_count_as_near():
    people = [{"start": [1.5, 0]}, {"start": [2.6, 0]}, {"start": [-2, 0]}, {"start": [0, 3.5]}]

    class OneTrack(Estimator):
        def update(self, observation):
            return self.belief(observation, [0, 0, 0], Tracks([1], [[1.5, 0]], [[0, 0]], [np.eye(4)], [0.3], [0]))

    def near_tracked(field_of_view):
        sensors = {"detector": "lidar", "lidar": {"field_of_view": field_of_view}}
        row = measure(perception=OneTrack, time_limit=1.5, robot={}, crowd={"people": people}, sensors=sensors)
        return row["near_tracked"]

    assert (near_tracked(4), near_tracked(math.tau)) == (1, 0.5)
