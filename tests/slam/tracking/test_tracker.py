import math

import numpy as np
import pytest

from dynosim import (
    Command,
    Detections,
    DynosimWarning,
    InputError,
    Observation,
    SensorSettings,
    Tracker,
    TrackerSettings,
    load_scenario,
    run,
)
from dynosim.core.geometry import squared_mahalanobis
from dynosim.slam.tracking.filters import assign
from dynosim.slam.tracking.window import SlidingWindow


def see(time, people, rng=None, ids=None):
    """From a robot that drives along x at 0.5 m/s."""
    x, y = (np.reshape(people, (-1, 2)) - [0.5 * time, 0]).T
    noise = np.zeros((2, len(x) + 1)) if rng is None else rng.standard_normal((2, len(x) + 1))
    ids = np.arange(len(x)) if ids is None else np.array(ids, int)
    detections = Detections(ids, np.hypot(x, y) + 0.05 * noise[0, 1:], np.arctan2(y, x) + 0.02 * noise[1, 1:])
    return Observation(time, Command(0.5 + 0.05 * noise[0, 0], 0.05 * noise[1, 0]), detections)


def tracker(prior="cvm", sensors=None, **settings):
    return Tracker([0, 0, 0], prior=prior, sensors=sensors, settings=TrackerSettings(**settings))


@pytest.mark.parametrize("joint_people", [0, 16])
def test_a_steady_walker_is_followed_and_forecast(joint_people):
    estimator = tracker(joint_people=joint_people)
    for time in np.arange(31) / 10:
        belief = estimator.update(see(time, [4, -2 + time]))
    assert belief.pose == pytest.approx([1.5, 0, 0], abs=2e-3)
    np.testing.assert_allclose(belief.people.velocities, [[0, 1]], atol=0.01)
    assert belief.forecast.times[-1] == pytest.approx(2.0)
    np.testing.assert_allclose(belief.forecast.means[0, -1], [4, 3], atol=0.03)


@pytest.mark.parametrize("joint_people", [0, 3, 16])
def test_relative_covariances_match_the_errors(joint_people):
    distances = []
    for seed in range(4):
        rng, estimator = (
            np.random.default_rng(seed),
            tracker(joint_people=joint_people, acceleration_noise=0.3),
        )
        positions, velocities = rng.uniform([0, 3], [4, 7], (6, 2)), np.zeros((6, 2))
        for time in np.arange(40) / 10:
            velocities += rng.normal(0, 0.3 * math.sqrt(0.1), (6, 2))
            positions = positions + 0.1 * velocities
            belief = estimator.update(see(time, positions, rng))
            relative = (belief.people.positions - belief.pose[:2]) @ [1, 1j] * np.exp(-1j * belief.pose[2])
            errors = np.column_stack([relative.real, relative.imag]) - (positions - [0.5 * time, 0])
            distances += list(squared_mahalanobis(errors, belief.people.covariances[:, :2, :2]))
    assert np.mean(distances) == pytest.approx(2, abs=0.4)


def test_without_a_kinematic_factor_estimates_are_the_detections():
    estimator = tracker("none")
    for time in np.arange(10) / 10:
        position = [3, 0.2 * (-1) ** round(10 * time)]
        belief = estimator.update(see(time, position))
    np.testing.assert_allclose(belief.forecast.means[0], [position] * 20, atol=0.01)


def test_an_outlier_moves_a_track_little():
    def shift(huber):
        estimator = tracker(huber=huber)
        for time in np.arange(21) / 10:
            belief = estimator.update(see(time, [4 + 2 * (time == 2), 0]))
        return belief.people.positions[0, 0] - 4

    assert shift(2.5) < 0.25 < 0.8 < shift(1e6)


@pytest.mark.parametrize(("field_of_view", "kept"), [(0.1, 20), (math.tau, 2)], ids=["hidden", "gone"])
def test_unseen_people_are_kept_only_while_hidden(field_of_view, kept):
    estimator = tracker(sensors=SensorSettings(field_of_view=field_of_view))
    beliefs = [estimator.update(see(tick / 10, [4, 3] if tick < 20 else [])) for tick in range(50)]
    assert sum(len(belief.people.ids) for belief in beliefs[20:]) == kept
    assert beliefs[21].people.covariances[0, 0, 0] > beliefs[19].people.covariances[0, 0, 0]


def test_without_ids_crossing_walkers_keep_their_tracks_and_clutter_makes_none():
    rng, estimator, seen = np.random.default_rng(0), tracker(), set()
    for time in np.arange(50) / 10:
        points = [[4, time - 2.5], [4.5, 2.5 - time], rng.uniform(-9, 9, 2)]
        people = estimator.update(see(time, points, rng, ids=[-1] * 3)).people
        seen |= set(zip(people.ids.tolist(), (people.positions[:, 0] > 4.25).tolist(), strict=True))
    assert len(seen) == 2


def test_assignment_is_global_and_gated():
    noise = np.tile(0.05 * np.eye(2), (3, 1, 1))
    detections, tracks = np.array([[0.6, 0], [1.7, 0], [9, 9]]), np.array([[0.0, 0], [1, 0]])
    assert assign(detections, noise, tracks, noise[:2]).tolist() == [0, 1, -1]


def test_a_numerical_failure_is_recovered_counted_and_reported(monkeypatch):
    optimise, calls = SlidingWindow.optimise, iter(range(10_000))

    def failing(window, points):
        if next(calls) in (8, 9, 20):
            raise RuntimeError("Indeterminate linear system")
        return optimise(window, points)

    monkeypatch.setattr(SlidingWindow, "optimise", failing)
    changes = {"world.landmarks": [[0, 5], [0, -5]], "tracker.learn_odometry": False}
    with pytest.warns(DynosimWarning, match="Indeterminate"):
        result = run(load_scenario("crossing", changes), seed=1)
    assert (result.outcome, result.tracker_failures) == ("success", 3)
    assert result.people_rmse < 0.2


@pytest.mark.parametrize(
    ("changes", "limit"),
    [
        ({"world.landmarks": [[-1, -1], [-1, 1]], "sensors.range": 3}, 0.25),
        ({"world.landmarks": [[-1, -1], [-1, 1], [5, 3], [9, -3]], "sensors.ids": False}, 0.1),
        ({"world.walls": [[-3, -4, 12, -4], [-3, -4, -3, 4]]}, 0.03),
    ],
    ids=["a loop closes on landmarks", "landmarks without ids", "lidar"],
)
def test_landmarks_or_walls_limit_the_drift(changes, limit):
    patrol = {"time_limit": 90, "planner": "straight", "robot": {"goal": [6, 0], "loop": True}}
    assert run(load_scenario(patrol, changes)).robot_rmse < limit
    assert run(patrol).robot_rmse > 0.25


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        (see(0.0, []), "in order"),
        (see(1.0, [math.nan, 0]), "not finite"),
        (see(1.0, [1, 1, 2, 2], ids=[4, 4]), "twice"),
    ],
)
def test_bad_observations_are_refused(observation, message):
    estimator = tracker()
    estimator.update(see(0.0, []))
    with pytest.raises(InputError, match=message):
        estimator.update(observation)
