from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import FlowMap, Forecast, TrackerSettings, Tracks, World
from dynosim.forecasting.base import PriorContext
from dynosim.forecasting.calibration import OnlineCalibration
from dynosim.forecasting.forecaster import Forecaster
from dynosim.forecasting.model_inputs import masked_surroundings, surroundings
from dynosim.forecasting.registry import make_prior
from dynosim.world.sliding import slide_along_walls

TIMES = np.arange(1, 21) / 10
WALL = World([[1.5, -9, 1.5, 9]])


@given(st.integers(0, 10_000))
def test_no_path_crosses_a_wall_and_a_free_one_is_left_alone(seed):
    rng = np.random.default_rng(seed)
    world, starts = World(rng.uniform(-4, 4, (6, 4))), rng.uniform(-3, 3, (5, 2))
    free = starts[:, None, None] + TIMES[:, None] * rng.normal(0, 1.2, (5, 4, 1, 2))
    kept = slide_along_walls(Forecast(TIMES, free[:, 0], samples=free), starts, world.walls).samples
    for start, before, after in zip(starts.repeat(4, 0), free.reshape(20, -1, 2), kept.reshape(20, -1, 2), strict=True):
        assert all(map(world.line_is_clear, [start, *after], after))
        if world.line_is_clear(start, before[-1], 0.25):
            np.testing.assert_allclose(after, before)


def test_surroundings_are_in_the_heading_frame_and_can_be_mirrored():
    northwards, flow = np.array([[[0, -0.4], [0, 0.0]]]), FlowMap()
    flow.fit(np.random.default_rng(0).uniform(-3, 3, (3000, 2)), np.tile([-0.5, 1.0], (3000, 1)))
    walls = World([[-1, -9, -1, 9]]).walls
    seen, mirrored = (surroundings(northwards, 0.4, walls, flow.lookup(), side)[0] for side in (1.0, -1.0))
    assert seen[13] == pytest.approx(2 * (1 - 1 / 5) ** 2, abs=1e-3) and not seen[:8].any()  # 1 m to the left
    assert (seen[15::2] > 0.5).all()  # the flow turns left
    np.testing.assert_allclose(mirrored, [*seen[14::-1], *(seen[15:] * [-1, 1, -1, 1, -1, 1])])
    np.testing.assert_allclose(masked_surroundings(seen[None], *np.ones((3, 1), bool))[0], mirrored)


@pytest.mark.parametrize("variance_ratio", [0.3, 1.0, 6.0])
def test_online_calibration_finds_the_true_variance(variance_ratio):
    rng, calibration, count = np.random.default_rng(0), OnlineCalibration(), 20
    stated = Forecast(TIMES, np.zeros((count, 20, 2)), np.tile(0.04 * np.eye(2), (count, 20, 1, 1)))
    for tick in range(300):
        positions = rng.normal(0, 0.2 * variance_ratio**0.5, (count, 2))
        people = Tracks(np.arange(count), positions, 0 * positions, np.zeros((count, 4, 4)), *np.zeros((2, count)))
        forecast = calibration.update(tick / 10, people, stated)
    assert forecast.covariances[0, :, 0, 0] == pytest.approx(0.04 * variance_ratio, rel=0.2)


def test_a_track_that_jumps_hardly_widens_the_other_ellipses_and_none_is_over_8_m():
    calibration, covariances = OnlineCalibration(), np.tile(0.04 * np.eye(2), (2, 20, 1, 1))
    covariances[1] = [[900, 300], [300, 400]]
    for tick in range(40):
        people = walkers([[5.0 * (tick == 20 or tick == 22), 0], [0, 0]], [[0, 0]] * 2)
        forecast = calibration.update(tick / 10, people, Forecast(TIMES, np.zeros((2, 20, 2)), covariances))
    lengths = 2 * np.sqrt(5.991 * np.linalg.eigvalsh(forecast.covariances[:, 9])[:, 1])
    assert lengths[0] == pytest.approx(2 * (5.991 * 0.04) ** 0.5, rel=0.03) and 6 < lengths[1] < 8


def test_a_forecast_is_reused_until_it_is_old_or_a_track_changes():
    prior = make_forecaster().prior
    prior.reuse, prior.forecast = 0.1, Mock(wraps=prior.forecast)
    forecaster, calls = Forecaster(prior), []
    for tick, (count, speed) in enumerate([(2, 1), (2, 1), (2, 1), (2, 2), (1, 2), (1, 2), (2, 2)]):
        people = walkers([[0.1 * tick * speed, 0], [0, 5]][:count], [[speed, 0], [0, 0]][:count])
        forecaster.remember(tick / 10, people, np.zeros(3))
        np.testing.assert_allclose(forecaster.forecast(people).means, straight_forecast(people).means, atol=1e-9)
        calls.append(prior.forecast.call_count)
    assert calls == [1, 1, 2, 3, 3, 4, 5]


def walkers(positions, velocities, unseen=0.0):
    count = len(positions)
    states = np.array(positions, float), np.array(velocities, float), np.zeros((count, 4, 4))
    return Tracks(np.arange(count), *states, np.full(count, 0.3), np.full(count, unseen))


def straight_forecast(people, times=TIMES):
    means = people.positions[:, None] + times[:, None] * people.velocities[:, None]
    covariances = np.tile(np.eye(2), (len(means), len(times), 1, 1))
    return Forecast(times, means, covariances, np.stack([means - 0.1, means + 0.1], axis=1))


def make_forecaster(prior="cvm", world=None, flow=None):
    forecaster = Forecaster(make_prior(prior, PriorContext(0.1, TrackerSettings(), np.random.default_rng(0))), world)
    forecaster.flow, forecaster.flow_horizon = flow, 4.0
    return forecaster


@pytest.fixture(scope="module")
def north_east():
    flow, rng = FlowMap(), np.random.default_rng(0)
    flow.fit(rng.uniform((-2, 0), (6, 4), (1200, 2)), rng.normal((0.9, 0.8), 0.15, (1200, 2)))
    return flow


def test_forecasts_are_extended_to_the_horizon_with_their_covariances_and_samples(north_east):
    people = walkers([[0, 1]], [[1, 0]])
    bent = make_forecaster(flow=north_east).bend_external(straight_forecast(people), people)
    assert (bent.times[-1], bent.means[0, -1, 1] > 1.5) == (pytest.approx(4), True)
    np.testing.assert_allclose(bent.samples.mean(axis=1), bent.means)
    assert bent.covariances[0, -1, 0, 0] >= 4  # twice as far ahead, and at least twice the sigma


@pytest.mark.parametrize("unseen", [0.0, 1.0])
@pytest.mark.parametrize("times", [[0.1, 0.3, 1.0, 2.0], [0.0, 1.0, 2.0], [2.0], [0.5, 2.0, 2.5, 4.0]])
def test_a_bent_path_does_not_depend_on_the_forecasts_times(north_east, times, unseen):
    people, forecaster = walkers([[0, 1]], [[1.1, 0]], unseen), make_forecaster(flow=north_east)
    even, uneven = (forecaster.bend_external(straight_forecast(people, t), people) for t in (TIMES, np.array(times)))
    assert set(uneven.times) >= {*times, 4.0} - {0.0}
    np.testing.assert_allclose(uneven.means[0, -1], even.means[0, -1], atol=1e-6)


def test_a_forecast_that_bends_along_the_flow_keeps_off_the_walls_too():
    people = walkers([[0, 0]] * 2, [[0.7, 0]] * 2, unseen=[0.0, 1.0])
    forecast = straight_forecast(people)
    forecast.means[1, 0] = -0.5, 0.0  # a prior's first step for an occluded person may point anywhere
    free = make_forecaster(flow=FlowMap()).bend_external(forecast, people)
    np.testing.assert_allclose(free.means[:, -1], [[2.8, 0]] * 2, atol=1e-9)
    walled = make_forecaster(world=WALL, flow=FlowMap()).bend_external(forecast, people)
    assert 1.2 < walled.means[:, -1, 0].min() <= walled.means[..., 0].max() < 1.5
    assert walled.samples[..., 0].max() < 1.5


@pytest.mark.parametrize(
    ("prior", "has_flow", "passes"), [("gat-fm", False, 1), ("gat-fm", True, 1), ("cvm", True, 1), ("cvm", False, 0)]
)
def test_a_forecast_slides_along_walls_at_most_once(monkeypatch, prior, has_flow, passes):
    monkeypatch.setattr("dynosim.forecasting.forecaster.slide_along_walls", slide := Mock(wraps=slide_along_walls))
    people, forecaster = walkers([[0.5, 0]], [[1.4, 0]]), make_forecaster(prior, WALL, FlowMap() if has_flow else None)
    forecaster.remember(0.0, people, np.array([-9.0, 0, 0]))
    forecast = forecaster.bend_external(forecaster.forecast(people), people)
    assert (slide.call_count, forecast.means[..., 0].max() < 1.5) == (passes, bool(passes))
    assert forecast.times[-1] == pytest.approx(4.0 if has_flow else TrackerSettings().horizon)
