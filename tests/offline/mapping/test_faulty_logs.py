"""A log with faults gives a right map, or a message that names the cause and a flag that then gives a right map."""

import os
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dynosim
from dynosim.core.geometry import between, compose, inverse, to_world
from tests.offline.mapping.faulty_bags import HALF_SIZE, Faults, write_faulty_bag


def sometimes(*faults, otherwise=None):
    return st.sampled_from([otherwise] * len(faults) + list(faults))


FAULTS = st.builds(
    Faults,
    seed=st.integers(0, 10_000),
    blind=sometimes("sector", "dropouts", "glass"),
    gap=sometimes("standing", "driving"),
    odometry=sometimes("reset", "jumps", "frozen", "freezes", "doubled", "millimetres"),
    mounting=sometimes("back", "sideways", "askew", "mirrored", "place"),
    range_unit=st.sampled_from([1.0] * 18 + [100.0, 1000.0]),
    zero_stamps=sometimes(1, 5, otherwise=0),
    early_by=sometimes(3600.0),
    two_robots=st.booleans(),
)


def map_bag(path, **flags):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dynosim.DynosimWarning)
        mapped = dynosim.map_log(dynosim.read_log(path, scan_topic="/r1/scan", **flags))
    return mapped, " ".join(str(warning.message) for warning in caught)


def assert_right(mapped, times, truth, tolerance):
    """The path is the true one, and the room is free and nothing outside it."""
    assert mapped.summary["duration_s"] == pytest.approx(times[-1], abs=0.05)
    errors = between(between(truth[0], truth), between(mapped.poses[0], mapped.poses))
    assert np.hypot(errors[:, 0], errors[:, 1]).max() < tolerance
    grid = mapped.occupancy
    free = to_world(grid.origin, (np.argwhere(~grid.blocked)[:, ::-1] + 0.5) * grid.resolution)
    outside = (np.abs(to_world(compose(truth[0], inverse(mapped.poses[0])), free)) > HALF_SIZE + 0.3).any(axis=1)
    assert np.count_nonzero(~outside) * grid.resolution**2 > 40
    return np.count_nonzero(outside) * grid.resolution**2


@settings(max_examples=int(os.environ.get("DYNOSIM_FUZZ", 500)) // 100)
@given(FAULTS)
@example(Faults())
@example(Faults(1, blind="sector", gap="standing", odometry="reset", zero_stamps=1, two_robots=True))
@example(Faults(2, blind="dropouts", mounting="mirrored"))
@example(Faults(3, odometry="freezes"))
@example(Faults(5, gap="standing", odometry="jumps", zero_stamps=1, early_by=3600.0))
@example(Faults(6, gap="driving", odometry="jumps"))
@example(Faults(4, range_unit=1000.0))
def test_a_map_is_right_or_a_message_names_the_cause_and_the_cure(faults):
    with tempfile.TemporaryDirectory() as folder:
        check(Path(folder, "run.bag"), faults)


def check(path, faults):
    times, truth = write_faulty_bag(path, faults)
    if faults.range_unit != 1:
        with pytest.raises(dynosim.InputError, match="millimetres or centimetres"):
            map_bag(path)
        return
    mapped, said = map_bag(path)
    bad_odometry = faults.odometry not in (None, "reset", "jumps")
    if faults.mounting and bad_odometry:  # with no odometry to trust, the mounting cannot be told
        assert "the scans and the odometry disagree" in said
        return
    if faults.mounting:
        flag = re.search(r"disagree: the laser .* give --mounting (\S+)( --upside-down)?", said)
        assert flag, said
        mapped, said = map_bag(path, mounting=dynosim.Mounting(*map(float, flag[1].split(",")), bool(flag[2])))
    elif bad_odometry:
        assert re.search("disagree: the odometry .* give --odom-topic none", said), said
        mapped, said = map_bag(path, odom_topic="none")
    if faults.gap == "driving" and faults.odometry and "gap" in said:  # nothing recorded the motion
        return
    assert not said
    assert assert_right(mapped, times, truth, 0.25 if faults.mounting else 0.1) < 0.5
