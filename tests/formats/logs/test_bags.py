import math
from contextlib import nullcontext

import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader

from dynosim import Command, DynosimWarning, InputError, Observation, People, Scan
from dynosim.formats.logs.reading import read_log
from dynosim.formats.logs.robot_log import Mounting
from dynosim.formats.logs.ros import message_fields as fields
from dynosim.formats.logs.ros.bag_writer import write_bag
from dynosim.formats.logs.ros.message_types import TF, TYPES, encode_message, typestore

HALF = math.sqrt(0.5)
RANGES = [1.0, 0.05, 0.0, math.nan, math.inf, 9.0, -math.inf, 2.0]


def scan(time, topic="/scan", stamp=None, ranges=RANGES):
    content = {"angle_min": 0.0, "angle_increment": math.pi / 2 / (len(ranges) - 1), "range_min": 0.1, "range_max": 8.0}
    content |= {"header": fields.header(time if stamp is None else stamp, "/laser"), "ranges": np.float32(ranges)}
    return topic, TYPES["LaserScan"], time, content


def odometry(time, topic="/odom"):
    pose = np.array([0.5 * time, 0, 0])
    return topic, TYPES["Odometry"], time, fields.odometry_fields(time, "odom", "base_link", pose, Command())


def transform(parent, child, shift, turn, time=1.0, topic="/tf_static"):
    motion = {"translation": dict(zip("xyz", shift, strict=True)), "rotation": dict(zip("xyzw", turn, strict=True))}
    stamped = {"header": fields.header(time, parent), "child_frame_id": child, "transform": motion}
    return topic, TF, time, {"transforms": [stamped]}


# A mast 0.2 m ahead faces left, and the laser is 0.1 m along it, upside down.
TREE = [
    transform("base_link", "mast", (0.2, 0, 1), (0, 0, HALF, HALF)),
    transform("/mast", "laser", (0.1, 0, 0), (1, 0, 0, 0)),
]


def drive(count=10, **how):
    return [message for step in range(count) for message in (odometry(1 + step / 10), scan(1.05 + step / 10, **how))]


def record(path, messages, compression=None):
    ros1 = path.suffix == ".bag"
    if ros1:
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 100_000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[path.name.upper()])
        if compression:
            writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        connections = {}
        for topic, kind, time, content in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=typestore(ros1))
            data = content if isinstance(content, bytes) else encode_message(kind, content, ros1=ros1)
            writer.write(connections[topic], round(time * 1e9), data)
    return path


KINDS = [("a.bag", None), ("a.bag", "BZ2"), ("a.bag", "LZ4"), ("mcap", None), ("mcap", "STORAGE"), ("sqlite3", None)]
KINDS += [("mcap", "FILE"), ("sqlite3", "FILE"), ("sqlite3", "MESSAGE")]


@pytest.mark.parametrize(("name", "compression"), KINDS)
def test_every_kind_of_bag_gives_the_scan_in_the_robots_frame(tmp_path, name, compression):
    log = read_log(record(tmp_path / name, [*drive(), *TREE], compression))
    observations = list(log)
    points, ranges = observations[0].scan.points(), observations[0].scan.ranges
    # The first beam looks along the mast. The last, a quarter turn to the inverted laser's left, looks ahead.
    assert points[[-1, 0]] == pytest.approx(np.array([[0.2, 1.1], [2.2, 0.1]]), abs=1e-6)
    np.testing.assert_array_equal(ranges[1:-1], [-np.inf, np.inf, np.inf, np.nan, np.nan, np.nan])
    assert log.stamps == pytest.approx(1.05 + np.arange(10) / 10)
    assert [observation.odometry.v for observation in observations[1:-1]] == pytest.approx([0.5] * 8)


@pytest.mark.parametrize(("name", "compression"), [kind for kind in KINDS if kind[1] != "MESSAGE"])
def test_a_bag_that_was_cut_short_is_read_as_far_as_it_goes(tmp_path, name, compression):
    ranges = np.random.default_rng(0).uniform(1, 7, (200, 1000))
    scans = [scan(1 + step / 10, ranges=row) for step, row in enumerate(ranges)]
    path = record(tmp_path / name, scans, compression)
    file = path if path.is_file() else next(path.glob(f"{name}.*"))
    (path / "metadata.yaml").unlink() if path.is_dir() else None
    file.write_bytes(file.read_bytes()[: int(0.7 * file.stat().st_size)])
    with pytest.warns(DynosimWarning, match="truncated"):
        log = read_log(path)
    found = np.array([observation.scan.ranges for observation in log])
    assert 100 < len(found) == len(log) < 150
    np.testing.assert_allclose(found, ranges[: len(found)], rtol=1e-6)


def test_an_sqlite_bag_without_its_inner_pages_is_recovered_and_not_modified(tmp_path):
    ranges = np.random.default_rng(0).uniform(1, 7, (900, 1500))
    sizes = np.tile([900, 1500, 950, 1010, 20], 180)  # in one page, and in both of SQLite's overflow layouts
    scans = [scan(1 + step / 10, ranges=row[:size]) for step, (row, size) in enumerate(zip(ranges, sizes, strict=True))]
    file = record(tmp_path / "sqlite3", scans) / "sqlite3.db3"
    file.write_bytes(cut := file.read_bytes()[:200_000])
    files = set(file.parent.iterdir())
    with pytest.warns(DynosimWarning, match="truncated"):
        found = [observation.scan.ranges for observation in read_log(file)]
    assert len(found) > 30
    assert (file.read_bytes(), set(file.parent.iterdir())) == (cut, files)
    for read, row, size in zip(found, ranges, sizes, strict=False):
        np.testing.assert_allclose(read, row[:size], rtol=1e-6)


@pytest.mark.parametrize("beams", [200, 1000])  # a message within a page, and one with an overflow page
def test_an_sqlite_bag_cut_within_a_page_gives_only_whole_messages(tmp_path, beams):
    ranges = np.random.default_rng(0).uniform(1, 7, (60, beams))
    messages = [scan(1 + step / 10, ranges=row) for step, row in enumerate(ranges)]
    file = record(tmp_path / "sqlite3", messages) / "sqlite3.db3"
    whole = file.read_bytes()
    for missing in range(100, 12_000, 500):
        file.write_bytes(whole[:-missing])
        with pytest.warns(DynosimWarning, match="truncated"):
            found = np.array([observation.scan.ranges for observation in read_log(file)])
        assert len(found) >= 45
        np.testing.assert_allclose(found, ranges[: len(found)], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::dynosim.DynosimWarning")
@pytest.mark.parametrize(("name", "compression"), KINDS[:6])
def test_a_damaged_bag_is_read_or_refused_by_name(tmp_path, name, compression):
    path = record(tmp_path / name, [*TREE, *drive(4)], compression)
    file = path if path.is_file() else next(path.glob(f"{name}.*"))
    whole, rng = np.frombuffer(file.read_bytes(), np.uint8), np.random.default_rng(0)
    content = np.flatnonzero((whole != 0) & (whole != ord(" ")))
    for _ in range(25):
        damaged = whole.copy()
        damaged[rng.choice(content, 6) + rng.integers(-3, 1, 6)] = rng.integers(0, 256, 6)
        file.write_bytes(damaged.tobytes())
        try:
            log = read_log(file)
        except InputError as error:
            assert str(file) in str(error)
        else:
            assert len(list(log)) == len(log)


def test_topics_are_found_or_listed(tmp_path):
    usual = record(tmp_path / "a.bag", [*TREE, *drive(), scan(2, "/stable_scan"), odometry(2, "/odometry/filtered")])
    assert (read_log(usual).scan_topic, read_log(usual).odometry_topic) == ("/scan", "/odom")
    odd = [scan(1, "/left"), scan(1, "/right"), odometry(1, "/wheels"), odometry(1, "/camera")]
    path = record(tmp_path / "b.bag", [*TREE, *odd])
    with pytest.raises(InputError, match=r"--scan-topic one of /left \(1 messages\), /right"):
        read_log(path)
    with pytest.raises(InputError, match=r"--odom-topic one of /camera .*, /wheels .*, none"):
        read_log(path, scan_topic="left")
    assert read_log(path, scan_topic="/right", odom_topic="none").odometry_topic is None
    with pytest.raises(InputError, match="no sensor_msgs/LaserScan"):
        read_log(record(tmp_path / "c.bag", [odometry(1)]))


def test_odometry_is_taken_from_tf_where_it_has_no_topic(tmp_path):
    moves = [transform("odom", "base_link", (time, 0, 0), (0, 0, 0, 1), time, "/tf") for time in (1.0, 1.5, 2.0)]
    log = read_log(record(tmp_path / "a.bag", [*TREE, *moves, scan(1.2), scan(1.7)]))
    assert (log.odometry_topic, log.odometry[:, 0].tolist()) == ("tf", pytest.approx([1.2, 1.7]))


@pytest.mark.parametrize("stamp", [lambda time: time + 1000, lambda time: 0])
def test_a_laser_on_another_clock_or_none_is_paired_as_it_arrived(tmp_path, stamp):
    messages = [scan(time, stamp=stamp(time)) for time in (1.2, 1.4, 1.6)]
    with pytest.warns(DynosimWarning, match="1,000.0 s off") if stamp(1) else nullcontext():
        log = read_log(record(tmp_path / "a.bag", [*TREE, *(odometry(1 + step / 10) for step in range(9)), *messages]))
    assert log.odometry[:, 0] == pytest.approx([0.6, 0.7, 0.8])


def test_a_missing_mounting_and_a_bad_message_are_warned_of(tmp_path):
    path = record(tmp_path / "a.bag", [*drive(), ("/scan", TYPES["LaserScan"], 3, b"rubbish")])
    with pytest.warns(DynosimWarning) as caught:
        assert len(list(read_log(path))) == 10
    assert "left out that message" in str(caught[0].message) and "--mounting" in str(caught[1].message)


def test_two_lasers_on_one_topic_are_not_mixed(tmp_path):
    rear = scan(1.1, ranges=[3, 3])
    rear[3]["header"]["frame_id"] = "rear"
    with pytest.warns(DynosimWarning, match="from the laser 'rear'"):
        log = read_log(record(tmp_path / "a.bag", [scan(1), rear, scan(1.2)]))
    assert [len(observation.scan.ranges) for observation in log] == [8, 8]


def test_the_files_of_a_split_recording_are_read_in_order(tmp_path):
    for part in (10, 9):
        record(tmp_path / f"run_{part}.bag", [scan(part)])
    assert read_log(tmp_path).stamps.tolist() == [9, 10]
    record(tmp_path / "other.bag", [scan(1)])
    with pytest.raises(InputError, match="several recordings"):
        read_log(tmp_path)


@pytest.mark.parametrize("name", ["a.bag", "a.mcap", "a.db3", "folder"])
@pytest.mark.parametrize("upside_down", [False, True])
def test_what_is_written_is_read_back(tmp_path, name, upside_down):
    path, mounting = tmp_path / name, Mounting(0.3, -0.1, 2.5, upside_down)
    sweep = Scan(2.5 + np.linspace(-1, 2, 7), np.array([1, 2, np.inf, 4, np.nan, 6, 7]), (0.3, -0.1), 10.0)
    people = People(np.array([4]), np.array([[1.0, 2]]), np.zeros((1, 2)), np.zeros(1), np.ones(1), np.zeros((1, 2)))
    with write_bag(path, mounting) as bag:
        for step in range(5):  # the sensors are late by one tick
            observation = Observation((step - 1) / 10, Command(0.5, 1.0, 0.1), scan=sweep)
            bag.add(step / 10, observation, np.array([3.0, 4, 1]), people)
    log = read_log(path)
    last = list(log)[-1]
    assert log.stamps == pytest.approx([0, 0.1, 0.2, 0.3]) and log.mounting.upside_down == upside_down
    np.testing.assert_allclose(last.scan.points(), sweep.points(), atol=1e-5)
    assert [last.odometry.v, last.odometry.omega, last.odometry.lateral] == pytest.approx([0.5, 1.0, 0.1], abs=1e-4)
    with AnyReader([path]) as reader:  # which checks the index and the types' hashes
        truth = {link.topic: reader.deserialize(data, link.msgtype) for link, _, data in reader.messages()}
    assert (truth["/ground_truth/markers"].markers[1].id, truth["/ground_truth/people"].poses[0].position.y) == (4, 2)
    with pytest.raises(InputError, match="already exists"), write_bag(path, mounting):
        pass
    with write_bag(path, mounting, overwrite=True) as bag:
        bag.add(0, Observation(0, scan=sweep), np.zeros(3), people)
    assert len(read_log(path)) == 1 and list(tmp_path.iterdir()) == [path]


def test_force_does_not_replace_a_folder_with_other_files(write):
    notes = write("work/notes.txt", "mine")
    with pytest.raises(InputError, match="other files"), write_bag(notes.parent, Mounting(), overwrite=True):
        pass
    assert notes.exists()


def test_a_real_bag_with_types_of_its_own_and_two_lasers(data):
    log = read_log(data / "bags/neato_ros2")
    assert (log.scan_topic, log.odometry_topic, len(list(log))) == ("/scan", "/odom", 275)
    assert abs(log.mounting.yaw) == pytest.approx(math.pi)
