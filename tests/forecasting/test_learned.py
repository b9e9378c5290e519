import subprocess
import sys

import numpy as np
import pytest

from dynosim import Episode, InputError, TrackerSettings, Tracks, World, load_scenario, run
from dynosim.core.geometry import rotation
from dynosim.core.interpolation import resample
from dynosim.forecasting.base import Past, PriorContext
from dynosim.forecasting.learned import cluster_centres
from dynosim.forecasting.registry import WEIGHTS, make_prior

LEARNED = ["mlp", "gat", "gat-mc", "gat-fm"]
TIMES = np.arange(1, 21) / 10


def forecast(name, positions, velocities, unknown=slice(0), times=TIMES, world=None):
    """Of people who have walked steadily for two seconds."""
    positions, velocities, count = np.array(positions, float), np.array(velocities, float), len(positions)
    history = positions[:, None] + velocities[:, None] * np.arange(-20, 1)[:, None] / 10
    history[:, unknown] = np.nan
    people = Tracks(
        np.arange(count), positions, velocities, np.zeros((count, 4, 4)), np.full(count, 0.3), np.zeros(count)
    )
    prior = make_prior(str(name), PriorContext(0.1, TrackerSettings(), np.random.default_rng(0), robot_visible=False))
    return prior.forecast(people, Past(history, None, world), times)


@pytest.mark.parametrize("name", LEARNED)
@pytest.mark.parametrize("unknown", [slice(0), slice(20), slice(8, 14)], ids=["whole", "just seen", "broken"])
def test_a_lone_walker_keeps_walking_straight(name, unknown):
    predicted = forecast(name, [[100, -50]], [[0, 1.2]], unknown)
    assert np.linalg.norm(predicted.means[0, 9] - [100, -48.8]) < 0.35
    assert np.linalg.eigvalsh(predicted.covariances).min() > 0
    assert np.trace(predicted.covariances[0, -1]) > 5 * np.trace(predicted.covariances[0, 2])


@pytest.mark.parametrize("name", ["mlp", "gat", "gat-fm"])
def test_turning_the_scene_turns_the_forecast(name):
    positions, velocities, turn = np.array([[0, 0], [3, 0.2]]), np.array([[1.2, 0], [-1, 0]]), rotation(2.0)
    turned = forecast(name, positions @ turn.T, velocities @ turn.T)
    np.testing.assert_allclose(turned.means, forecast(name, positions, velocities).means @ turn.T, atol=2e-3)


@pytest.mark.parametrize("name", LEARNED)
def test_only_the_gats_predict_an_encounter(name):
    alone, meeting = (
        forecast(name, [[0, 0]], [[1.2, 0]]),
        forecast(name, [[0, 0], [2, 0.2]], [[1.2, 0], [-1.2, 0]]),
    )
    assert (np.linalg.norm(alone.means[0, -1] - meeting.means[0, -1]) > 0.1) == (name != "mlp")


def test_a_forecast_extends_beyond_the_models_horizon():
    predicted = forecast("gat-fm", [[0, 0]], [[1.2, 0]], times=np.array([2.0, 4.0, 6.0]))
    assert np.diff(predicted.means[0, :, 0]).min() > 1
    assert np.diff(predicted.covariances[0, :, 1, 1]).min() > 0


def test_cluster_centres_are_the_modes():
    rng = np.random.default_rng(0)
    samples = rng.normal(0, 0.01, (1, 200, 4, 2)) + np.tile([-1.0, 1.0], 100)[:, None, None]
    np.testing.assert_allclose(cluster_centres(samples, 2)[0, :, -1], [[-1, -1], [1, 1]], atol=0.01)


def test_resampling_keeps_gaps_and_extends_lines():
    values, times = np.array([np.nan, 1, 3]), np.array([0.0, 1, 2])
    np.testing.assert_array_equal(resample(values, times, np.array([0.5, 1, 1.5, 3]), axis=0), [np.nan, 1, 2, 5])
    assert np.isnan(resample(values, times, np.array([3.0]), axis=0, outside=np.nan)).all()


@pytest.mark.parametrize("name", LEARNED)
def test_each_prior_drives_the_loop(name):
    result = run("crossing", seed=1, prior=name)
    assert (result.outcome, result.tracker_failures) == ("success", 0)
    assert result.people_rmse < 0.2


def test_running_a_prior_needs_no_torch():
    code = "import sys; sys.modules['torch'] = None; import dynosim; dynosim.Episode('crossing', prior='gat-fm').step()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_shipped_weights_are_small():
    assert 0 < sum(path.stat().st_size for path in WEIGHTS.iterdir()) < 5e6


@pytest.mark.parametrize("version", [1, 2])
def test_a_model_of_each_version_still_predicts(request, version):
    path, room = request.config.rootpath / f"tests/samples/model-v{version}.onnx", World([[-9, 4, 9, 4]])
    assert forecast(path, [[0, 0]], [[1.2, 0]], world=room).means[0, 9] == pytest.approx([1.2, 0], abs=0.3)


@pytest.mark.parametrize("name", LEARNED)
def test_people_are_expected_to_turn_before_a_wall_and_not_at_it(name):
    free, walled = (
        forecast(name, [[0, 0]], [[1.2, 0]], world=world).means[0] for world in (None, World([[-1, 1.5, 5, -1.5]]))
    )
    assert walled[9, 1] < free[9, 1] - 0.05  # a second on, when going straight would still leave 0.35 m


@pytest.mark.parametrize("content", [b"not a model", b""])
def test_a_file_that_is_not_a_model_is_named(write, content):
    with pytest.raises(InputError, match=r"m\.onnx: is not an ONNX model"):
        run("crossing", prior=str(write("m.onnx", content)))


def test_a_learned_crowd_walks_like_people_and_stays_inside_walls():
    scenario = load_scenario("corridor", {"crowd.model": "learned", "robot": None, "time_limit": 6, "crowd.count": 6})
    people = [frame.people for frame in Episode(scenario)]
    speeds = np.concatenate([np.hypot(*tick.velocities.T) for tick in people[20:]])
    assert 0.5 < speeds.mean() < speeds.max() < 3
    assert max(np.abs(tick.positions[:, 1]).max() for tick in people) < 1.71
