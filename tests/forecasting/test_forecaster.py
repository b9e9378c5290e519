import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import FlowMap, Forecast, Tracks, World
from dynosim.flow.bending import bend
from dynosim.forecasting.forecaster import OnlineCalibration
from dynosim.forecasting.model_inputs import surroundings
from dynosim.world.sliding import slide_along_walls

TIMES = np.arange(1, 21) / 10


@given(st.integers(0, 10_000))
def test_no_path_crosses_a_wall_and_a_free_one_is_left_alone(seed):
    rng = np.random.default_rng(seed)
    world, starts = World(rng.uniform(-4, 4, (6, 4))), rng.uniform(-3, 3, (5, 2))
    free = starts[:, None, None] + TIMES[:, None] * rng.normal(0, 1.2, (5, 4, 1, 2))
    slide_along_walls(world.walls, starts, kept := free.copy())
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


@pytest.mark.parametrize("variance_ratio", [0.3, 1.0, 6.0])
def test_online_calibration_finds_the_true_variance(variance_ratio):
    rng, calibration, count = np.random.default_rng(0), OnlineCalibration(), 20
    stated = Forecast(TIMES, np.zeros((count, 20, 2)), np.tile(0.04 * np.eye(2), (count, 20, 1, 1)))
    for tick in range(300):
        positions = rng.normal(0, 0.2 * variance_ratio**0.5, (count, 2))
        people = Tracks(np.arange(count), positions, 0 * positions, np.zeros((count, 4, 4)), *np.zeros((2, count)))
        forecast = calibration.update(tick / 10, people, stated)
    assert forecast.covariances[0, :, 0, 0] == pytest.approx(0.04 * variance_ratio, rel=0.2)


def test_a_forecast_that_bends_along_the_flow_keeps_off_the_walls_too():
    times, world = np.arange(1, 21) / 10, World([[1.5, -9, 1.5, 9]])
    starts, east = np.zeros((2, 2)), np.array([[0.7, 0.0]] * 2)
    people = Tracks(np.arange(2), starts, east, np.zeros((2, 4, 4)), np.ones(2), np.array([0.0, 1.0]))
    forecast = Forecast(times, times[:, None] * east[:, None], np.tile(np.eye(2), (2, 20, 1, 1)))
    forecast.means[1, 0] = -0.5, 0.0  # a prior's first step for an occluded person may point anywhere
    np.testing.assert_allclose(bend(forecast, people, FlowMap().lookup(), 4.0).means[:, -1], [[2.8, 0]] * 2, atol=1e-9)
    ends = bend(forecast, people, FlowMap().lookup(), 4.0, world).means[:, -1, 0]
    assert ((ends > 1.2) & (ends < 1.5)).all()
