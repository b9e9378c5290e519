import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim.formats.logs.robot_log import interpolate_odometry, mean_velocity, monotonic_times

EVEN = 1.7e9 + 0.1 * np.arange(300)


@given(st.lists(st.floats(-1e11, 1e11) | st.floats(0, 3), min_size=1, max_size=40))
def test_any_stamps_give_increasing_times(stamps):
    assert (np.diff(monotonic_times(np.array(stamps))) > 0).all()


def test_regular_stamps_are_kept_with_their_gaps():
    stamps = np.delete(EVEN + np.random.default_rng(0).uniform(-0.02, 0.02, 300), [*range(50, 150), 200, 230])
    assert (monotonic_times(stamps) == stamps).all()


@pytest.mark.parametrize("step", [0.1, 0.5, 1000, 1.6e9])
def test_a_clock_that_is_set_back_continues_at_the_scan_period(step):
    assert monotonic_times(EVEN - step * (np.arange(300) >= 100)) - EVEN == pytest.approx(0, abs=0.08)


def test_stamps_that_come_in_bursts_are_evened_out():
    assert np.diff(monotonic_times(EVEN[np.arange(300) // 3 * 3]))[20:-20] == pytest.approx(0.1, abs=0.01)


def test_a_stamp_that_occurs_twice_gets_the_odometry_of_its_own_time():
    true = np.arange(1000) / 50
    times, poses = true - 5 * (true >= 10), np.column_stack([true, 0 * true, (true + np.pi) % (2 * np.pi) - np.pi])
    arrivals = np.arange(3, 990, 5)
    found = interpolate_odometry(times[arrivals] + 0.01, arrivals, times, poses)
    assert found[:, 0] == pytest.approx(true[arrivals] + 0.01)
    assert np.cos(found[:, 2] - found[:, 0]) == pytest.approx(1)


def test_odometry_is_unknown_across_a_gap_or_a_reset():
    times = np.concatenate([np.arange(50), np.arange(100, 150)]) / 10
    found = interpolate_odometry(
        np.array([-3, 2, 7, 12, 20.0]), np.array([0, 20, 50, 70, 100]), times, np.ones((100, 3))
    )
    assert np.isnan(found[:, 0]).tolist() == [True, False, True, False, True]
    assert mean_velocity(np.array([30.0, 0, 0]), np.zeros(3), 0.1) is None


@pytest.mark.parametrize(
    ("before", "after", "seconds", "reset"),
    [
        ([1.6, 0, 0], [0, 0, 0], 0.1, True),
        ([0.5, 0, 0.1], [0.03, 0, 0], 0.1, True),
        ([0.1, 0, 2.0], [0, 0, 0], 0.1, True),  # after a turn on the spot
        ([4, 3, 1], [0.4, 0, 0.1], 5.0, True),  # in a gap, at a speed that a robot could drive
        ([4, 3, 1], [6, 3, 1], 0.1, True),  # to another pose than zero
        ([4, 3, 1], [6, 6, 1], 5.0, False),
        ([-0.2, 0, 0], [0, 0, 0], 0.1, False),  # driving through the origin
        ([4, 3, 3.1], [4, 3, -3.1], 0.1, False),
    ],
)
def test_a_reset_is_told_from_driving(before, after, seconds, reset):
    assert (mean_velocity(np.array(before, float), np.array(after, float), seconds) is None) == reset


def test_odometry_is_not_interpolated_across_a_reset():
    poses = np.array([[2.9, 0, 0], [3, 0, 0], [0, 0, 0], [0.1, 0, 0]])
    found = interpolate_odometry(np.array([0.05, 0.15, 0.25]), np.arange(1, 4), np.arange(4) / 10, poses)
    np.testing.assert_allclose(found[:, 0], [2.95, np.nan, 0.05])


@pytest.mark.parametrize(("row", "stamp"), [(0, 0.0), (100, 0.0), (100, 1.7e9 + 1000), (299, 0.0)])
def test_one_wrong_stamp_is_no_gap(row, stamp):
    stamps = EVEN.copy()
    stamps[row] = stamp
    assert np.ptp(monotonic_times(stamps)) == pytest.approx(29.9, abs=0.01)
