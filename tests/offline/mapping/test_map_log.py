import io
import math

import numpy as np
import pytest

import dynosim
from dynosim.core.geometry import to_local, wrap_all
from dynosim.core.records import OccupancyMap
from dynosim.formats.logs.robot_log import Mounting
from dynosim.formats.logs.ros.bag_writer import write_bag
from dynosim.formats.maps import read_image
from dynosim.offline.mapping.outputs import OUTPUT_FILES
from dynosim.offline.mapping.sightings import Sightings

MOUNT = [0.3, -0.15, 0.6]
HALL = {
    "time_limit": 7,
    "perception": "oracle",
    "planner": "dwa",
    "prior": "cvm",
    "world": {
        "walls": [[-2, -3, 9, -3], [9, -3, 9, 4], [9, 4, -2, 4], [-2, 4, -2, -3]],
        "polygons": [[[2, -3], [3, -3], [3, -2], [2, -2]]],
    },
    "robot": {"start": [0, 0, 0.4], "goal": [7, -1], "max_speed": 0.8},
    "sensors": {"lidar": {"beams": 720, "mount": MOUNT, "height": "shin"}, "odometry": {"scale_error": 0.06}},
    "crowd": {"people": [{"start": [8, 2], "waypoints": [[-1, 2]], "speed": 1.0, "velocity": [-1, 0]}]},
}


@pytest.fixture(scope="module")
def frames():
    return list(dynosim.Episode(HALL, seed=0))


@pytest.fixture
def bag(frames, tmp_path):
    with write_bag(tmp_path / "hall.mcap", Mounting(*MOUNT, upside_down=True)) as writer:
        for frame in frames:
            writer.add(frame.time, frame.observation, frame.robot.pose, frame.people)
    return tmp_path / "hall.mcap"


def test_a_bag_gives_the_true_path_walls_and_walker_and_a_scenario_that_runs(cli, frames, bag, tmp_path):
    done, out = cli("map", bag, "--out", "lab", "--json"), tmp_path / "lab"
    assert (done.json["scans"], done.json["mounting"]["upside_down"]) == (len(frames), True)

    path, truth = np.loadtxt(out / "trajectory.tum"), np.array([frame.robot.pose for frame in frames])
    assert path[:, 0] == pytest.approx([frame.time for frame in frames])
    assert np.abs(path[:, 1:3] - truth[:, :2]).max() < 0.08  # odometry alone ends 0.3 m out
    assert np.abs(wrap_all(2 * np.arctan2(path[:, 6], path[:, 7]) - truth[:, 2])).max() < 0.02

    found, walls = dynosim.read_map(out / "map.yaml"), dynosim.World(**HALL["world"])
    occupied = (np.argwhere(found.blocked & ~found.unknown)[:, ::-1] + 0.5) * found.resolution + found.origin[:2]
    assert len(occupied) > 400 and np.mean([walls.clearance(cell) < 0.15 for cell in occupied]) > 0.98

    people = np.genfromtxt(out / "people.csv", delimiter=",", names=True)
    assert people.dtype.names == ("time", "id", "x", "y", "vx", "vy", "confidence")
    people = people[people["confidence"] >= 0.5]
    walker = np.array([frames[round(time * 10)].people.positions[0] for time in people["time"]])
    assert len(people) > 30
    assert np.median(np.hypot(people["x"] - walker[:, 0], people["y"] - walker[:, 1])) < 0.2
    with_it, against = dynosim.FlowMap.load(out / "flow.npz").density([3.5, 2], [math.pi, 0], 1.0)
    assert with_it > 5 * against

    replay = dynosim.Episode(out / "scenario.yaml", seed=0)
    assert max(len(frame.people.ids) for frame in replay) >= 1
    assert replay.result().outcome == "success"


def test_a_version_1_output_folder_still_opens(request):
    folder = request.config.rootpath / "tests/samples/map-v1"
    assert {file.name for file in folder.iterdir()} <= set(OUTPUT_FILES)
    assert np.loadtxt(folder / "trajectory.tum").shape[1] == 8
    assert read_image(folder / "overview.png").format == "PNG"

    occupancy = dynosim.read_map(folder / "map.yaml")
    walls = (np.argwhere(occupancy.blocked & ~occupancy.unknown)[:, ::-1] + 0.5) * occupancy.resolution
    assert np.ptp(walls, axis=0) == pytest.approx([5, 3], abs=0.25)  # the room's size

    for name in ("people.csv", "crowd.csv"):  # one person, who walks along -x at 1 m/s
        assert np.median(dynosim.read_trajectories(folder / name).velocities, axis=0) == pytest.approx([-1, 0], abs=0.2)
    along, against = dynosim.FlowMap.load(folder / "flow.npz").density([1.5, 1], [math.pi, 0], 1.0)
    assert along > 5 * against

    scenario = dynosim.load_scenario(folder / "scenario.yaml", {"planner": "straight", "perception": "oracle"})
    replay = dynosim.Episode(scenario, seed=0)
    assert max(len(frame.people.ids) for frame in replay) == 1
    assert replay.result().outcome == "success"


def test_unlikely_rows_of_a_version_2_people_file_are_skipped_but_not_those_of_other_programs(request, write):
    path = request.config.rootpath / "tests/samples/map-v2/people.csv"
    confidences = np.loadtxt(path, delimiter=",", skiprows=1)[:, 6]
    assert 0 < len(dynosim.read_trajectories(path).ids) == (confidences >= 0.5).sum() < len(confidences)
    remarked = write("remarked.csv", path.read_text().replace("\n", ",remark\n"))
    assert len(dynosim.read_trajectories(remarked).ids) == (confidences >= 0.5).sum()
    other = write("other.csv", "time,id,x,y,confidence\n0,1,0,0,0.1\n1,1,1,0,0.1\n")
    assert len(dynosim.read_trajectories(other).ids) == 2


@pytest.mark.parametrize(("obstacle", "kept"), [(None, [1, 2]), ("occupied", [1]), ("unknown", [1, 2])])
def test_unlikely_tracks_and_those_on_mapped_obstacles_stay_out_of_the_crowd_and_the_flow(obstacle, kept):
    sightings, poses, places = Sightings(io.BytesIO(), 0.1), np.zeros((20, 3)), np.array([[1, 1], [2, 1], [3.5, 1.5]])
    covariances = np.tile(1e-4 * np.eye(4), (3, 1, 1))
    tracks = dynosim.Tracks(np.arange(3), places, np.ones((3, 2)), covariances, np.ones(3), np.zeros(3))
    for scan, pose in enumerate(poses):
        sightings.add(scan, pose, tracks, np.array([0.49, 0.5, 0.9]))
    blocked = np.zeros((3, 5), bool)
    blocked[2, 4] = obstacle is not None
    sightings.finish(poses, OccupancyMap(blocked, 1.0, np.array([-1.0, -1, 0]), blocked & (obstacle == "unknown")))
    assert np.concatenate(list(sightings.confirmed_parts(poses)))["id"].tolist() == kept * 20
    assert list(sightings.observed_counts) == kept


def test_without_odometry_scan_matching_gives_the_motion_and_the_walker_is_found(frames, bag):
    mapped = dynosim.map_log(dynosim.read_log(bag, odom_topic="none"))
    truth = np.array([frame.robot.pose for frame in frames])
    assert np.abs(mapped.poses[:, :2] - to_local(truth[0], truth[:, :2])).max() < 0.15
    assert mapped.summary["people"] >= 1


def test_a_clock_that_steps_back_loses_no_scan_and_nothing_is_overwritten(cli, write, tmp_path):
    stamps = [5.0, 5.2, 5.4, 4.9, 4.9, 5.1, 60.0]
    log = write("a.log", "".join(f"FLASER 91 {'2 ' * 91}1 2 0 1 2 0 {stamp} host 0\n" for stamp in stamps))
    relations = write("a.relations", "5.0 60.0 0.3 0.4 0 0 0 0\n5.0 77 0 0 0 0 0 0\n")
    old = write("out/flow.npz", "of another log")
    refused = cli("map", log, "--out", "out")
    assert (refused.code, old.exists()) == (2, True) and "--force" in refused.err
    score = cli("map", log, "--out", "out", "--relations", relations, "--force", "--json").json["relations"]
    assert (score["relations"], score["unmatched"], score["translation_m"]) == (1, 1, pytest.approx(0.5, abs=0.03))
    assert np.loadtxt(tmp_path / "out/trajectory.tum")[:, 0].tolist() == stamps
    assert not old.exists() and (tmp_path / "out/people.csv").read_text() == "time,id,x,y,vx,vy,confidence\n"


def carmen_log(write, scans):
    """From pairs of a stamp and 181 ranges, without odometry."""
    lines = (f"FLASER 181 {' '.join(map(str, ranges))} 0 0 0 0 0 0 {stamp} host 0\n" for stamp, ranges in scans)
    return write("a.log", "".join(lines))


def test_a_bare_corridor_is_reported_with_its_time(cli, write):
    ranges = np.minimum(1 / np.maximum(np.abs(np.sin(np.linspace(-np.pi / 2, np.pi / 2, 181))), 1e-9), 81.9).round(3)
    done = cli("map", carmen_log(write, [(step / 5, ranges) for step in range(26)]), "--out", "out")
    assert "unconstrained for 5 s of 5 s" in done.err and "unconstrained by the scans for 5 s" in done.out


def test_a_gap_that_ends_in_another_room_is_warned_of(write):
    angles = np.linspace(-np.pi / 2, np.pi / 2, 181)
    square, wavy = 2 / np.maximum(np.abs(np.sin(angles)), np.cos(angles)), 6 + np.sin(5 * angles)
    log = carmen_log(write, [(step / 5 + 8 * (step >= 6), wavy if step >= 6 else square) for step in range(12)])
    with pytest.warns(dynosim.DynosimWarning) as caught:
        dynosim.map_log(log)
    assert "after the gap from 1 to 9 s" in str(caught[0].message)


def test_the_duration_holds_a_long_gap_in_full(write):
    angles = np.linspace(-np.pi / 2, np.pi / 2, 181)
    square = 2 / np.maximum(np.abs(np.sin(angles)), np.cos(angles))
    log = carmen_log(write, [(step / 5 + 100 * (step >= 6), square) for step in range(12)])
    assert dynosim.map_log(log).summary["duration_s"] == pytest.approx(102.2)


def test_centimetres_are_named_although_a_few_returns_are_in_range(write):
    ranges = np.append(np.full(10, 20.0), np.linspace(35, 70, 171))
    with pytest.warns(dynosim.DynosimWarning) as caught:
        dynosim.map_log(carmen_log(write, [(step / 5, ranges) for step in range(3)]))
    assert "94% of the returns lie beyond" in str(caught[0].message) and "centimetres" in str(caught[0].message)


def test_a_log_without_a_return_is_refused(cli, write):
    done = cli("map", carmen_log(write, [(1, np.arange(2000, 2181))]), "--out", "out")
    assert done.code == 2 and "nothing to map" in done.err and "millimetres" in done.err
