import bz2
import gzip
import lzma
import math
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dynosim import DynosimWarning, InputError
from dynosim.core.geometry import driven
from dynosim.formats.logs.poses import read_relations
from dynosim.formats.logs.reading import read_log
from dynosim.formats.logs.robot_log import Mounting
from dynosim.offline.mapping.map_log import score_relations

POSES = np.array([[1 + 0.1 * step, 2 + 0.03 * step**2, 3.0 + 0.1 * step] for step in range(6)])


def words(*parts):
    return " ".join(str(number) for part in parts for number in np.ravel(part).tolist())


def flaser(step, ranges=None, laser=None, name="FLASER"):
    ranges = np.linspace(1, 3, 181).round(2) if ranges is None else ranges
    pose = POSES[step % len(POSES)]
    return f"{name} {words(len(ranges), ranges, pose if laser is None else laser, pose)} {10 + 0.2 * step} host 0\n"


def robotlaser(step, remissions="2 7 7", tail="0 0 0 0 0", first=-1.0, between=0.5):
    x, y, heading = POSES[step]
    laser = [x + 0.3 * math.cos(heading), y + 0.3 * math.sin(heading), heading + 0.5]
    poses = words(laser, POSES[step])
    return f"ROBOTLASER1 0 {first} 2 {between} 30 0.01 0 5 1 2 0 30 4 {remissions} {poses} {tail} {step} host 0\n"


LOG = "# a comment\nPARAM robot_frontlaser_offset 0.25 nohost 0\n" + "".join(map(flaser, range(6)))


@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").replace(" ", "\t").encode("utf-16"),
        lambda text: text.partition("\n")[2].strip().encode("utf-8-sig"),
    ],
)
def test_odometry_adds_up_to_the_poses_however_the_file_is_saved(write, saved):
    log = read_log(write("log", saved(LOG)))
    first, *rest = log
    pose = POSES[0]
    for observation in rest:
        motion = observation.odometry
        pose = driven(pose, 0.2 * np.array([motion.v, motion.lateral, motion.omega]))
    assert pose == pytest.approx(POSES[-1], abs=1e-4)
    assert log.stamps == pytest.approx(10 + 0.2 * np.arange(6))
    assert first.scan.points()[[0, 90, 180]] == pytest.approx(np.array([[0.25, -1], [2.25, 0], [0.25, 3]]))


@pytest.mark.parametrize(("beams", "last"), [(180, 89), (181, 90), (360, 89.5), (361, 90), (91, 90)])
def test_flaser_lines_cover_180_degrees(write, beams, last):
    (observation,) = read_log(write("log", flaser(0, np.ones(beams))))
    assert np.degrees(observation.scan.bearings[[0, -1]]) == pytest.approx([-90, last])


@pytest.mark.parametrize(("remissions", "tail"), [("2 7 7", "0 0 0 0 0"), ("0", "0 0 0 0 0"), ("", "0 0 0 0")])
def test_robotlaser_gives_its_own_angles_reach_and_mounting(write, remissions, tail):
    log = read_log(write("log", "".join(robotlaser(step, remissions, tail) + flaser(step) for step in range(6))))
    scan = next(iter(log)).scan
    assert (log.scan_topic, len(log), log.mounting) == ("ROBOTLASER1", 6, Mounting(0.3, 0, 0.5))
    assert scan.bearings == pytest.approx([-0.5, 0, 0.5, 1, 1.5])
    np.testing.assert_array_equal(scan.ranges, [1, 2, np.nan, np.inf, 4])


def test_a_laser_that_sweeps_clockwise_is_put_in_order(write):
    scan = next(iter(read_log(write("log", robotlaser(0, first=1.0, between=-0.5))))).scan
    assert (scan.bearings[0], scan.ranges[0]) == (-0.5, 4)


def test_a_corrected_pose_is_not_taken_for_the_mounting(write):
    log = read_log(write("log", "".join(flaser(step, laser=[step, 0, 0]) for step in range(6))))
    assert log.mounting == Mounting()


def test_the_rear_laser_looks_back(write):
    path = write("log", LOG + "PARAM robot_rearlaser_offset 0.4 nohost 0\n" + flaser(0, name="RLASER"))
    assert next(iter(read_log(path, scan_topic="rlaser"))).scan.points()[90] == pytest.approx([-2.4, 0])
    with pytest.raises(InputError, match=r"--scan-topic one of FLASER \(6 scans\), RLASER"):
        read_log(path, scan_topic="LASER3")


def test_raw_lasers_take_their_poses_from_odom_lines(write):
    raw = "".join(f"ODOM {t} 0 0 0 0 0 {t} h 0\nRAWLASER1 0 -1 2 1 30 0 0 3 1 1 1 0 {t + 0.25} h 0\n" for t in range(4))
    assert read_log(write("log", raw)).odometry[:3, 0] == pytest.approx([0.25, 1.25, 2.25])


def test_poses_that_are_all_zero_are_no_odometry(write):
    log = read_log(write("log", "".join(f"FLASER 3 1 1 1 0 0 0 0 0 0 {time} host 0\n" for time in range(3))))
    assert [observation.odometry for observation in log] == [None] * 3


@pytest.mark.parametrize("no_return", [8.19, 50.0, 51.06, 81.83, None])
def test_the_reading_that_means_no_return_is_found(write, no_return):
    ranges = np.random.default_rng(0).uniform(0.5, 7, (20, 181)).round(2)
    ranges[:, :9] = no_return or ranges[:, :9]
    log = read_log(write("log", "".join(flaser(step, row) for step, row in enumerate(ranges))))
    for observation in log:
        assert np.flatnonzero(np.isinf(observation.scan.ranges)).tolist() == list(range(9 if no_return else 0))


def test_a_log_cut_at_any_place_keeps_its_whole_scans(write):
    for cut in range(len(LOG) - 60, len(LOG) - 6):
        with pytest.warns(DynosimWarning, match="line 8: FLASER cannot be read"):
            log = read_log(write("log", LOG[:cut]))
        assert len(list(log)) == len(log) == 5


def test_a_zipped_log_that_is_cut_keeps_its_start(write):
    rng = np.random.default_rng(0)
    whole = gzip.compress("".join(flaser(step, rng.uniform(1, 3, 181).round(2)) for step in range(200)).encode())
    with pytest.warns(DynosimWarning, match="truncated"):
        log = read_log(write("log.gz", whole[: len(whole) // 2]))
    assert 80 < len(list(log)) == len(log) < 105


TOKENS = ["", "nan", "inf", "-inf", "-1", "0", "1e308", "-1e308", "1e-320", "9" * 5000, "²", "\0", "\n", "#", "0x1"]
TOKENS += ["FLASER", "ODOM", "PARAM", "ROBOTLASER1", "RAWLASER1", "LASER3", "laser_front_laser_resolution", "2", "1e10"]
SEED = "PARAM robot_frontlaser_offset 0.2 h 0\n" + "".join(
    f"ODOM 1 2 3 0 0 0 {step} h 0\n{flaser(step, [1, 2, 3])}{robotlaser(step)}" for step in range(3)
)


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.integers(0, SEED.count(" ")), st.sampled_from(TOKENS) | st.text("0.-e x", max_size=3)), max_size=12
    ),
    st.sampled_from([None, "FLASER"]),
    st.binary(max_size=4),
)
def test_a_damaged_log_is_refused_or_gives_valid_observations(write, changes, topic, start):
    parts = SEED.split(" ")
    for place, token in changes:
        parts[place] = token
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DynosimWarning)
        try:
            log = read_log(write("log", start + " ".join(parts).encode()), scan_topic=topic)
        except InputError:
            return
    observations = list(log)
    assert len(observations) == len(log) > 0
    assert (np.diff([observation.time for observation in observations]) > 0).all()
    for observation in observations:
        motion, scan = observation.odometry, observation.scan
        assert motion is None or math.isfinite(motion.v + motion.omega + motion.lateral)
        assert np.isfinite(scan.bearings).all() and not (scan.ranges <= 0).any()


def test_odometry_alone_scores_on_csail_as_published(data):
    log = read_log(data / "carmen/mit-csail.clf.bz2")
    score = score_relations(read_relations(data / "carmen/mit-csail.relations"), log.stamps, log.odometry)
    assert (score["unmatched"], score["translation_m"]) == (0, pytest.approx(1.68, abs=0.005))
