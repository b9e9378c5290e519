"""Trajectories as other simulators and data sets write them."""

import bz2
import gzip
import io
import pickle
import sqlite3
import sys
import zipfile
from contextlib import closing

import numpy as np
import pytest

from dynosim import DynosimWarning, InputError, read_trajectories
from dynosim.formats.tracks.streaming import read_samples

pytestmark = pytest.mark.filterwarnings("error::dynosim.DynosimWarning")

# Three people walk along x, a metre apart, at 1.2 m/s.
FRAMES = [(person, frame) for person in (1, 2, 3) for frame in range(20)]


def rows(form, rate):
    return "".join(
        form.format(i=i, f=f, t=f / rate, x=1.2 * f / rate, cm=120 * f / rate, ft=1.2 * f / rate / 0.3048) + "\n"
        for i, f in FRAMES
    )


def assert_walkers(path, rate, **hints):
    tracks = read_trajectories(path, **hints)
    assert tracks.ids.tolist() == [person for person, _ in FRAMES]
    np.testing.assert_allclose(tracks.times, [frame / rate for _, frame in FRAMES])
    np.testing.assert_allclose(tracks.positions, np.column_stack([1.2 * tracks.times, tracks.ids]), atol=1e-9)
    np.testing.assert_allclose(tracks.velocities, [[1.2, 0]] * len(FRAMES), atol=1e-9)


IN_FEET = "{t},{i},{ft},{i}"
TEXTS = {
    "comments that speak of x and y": (
        8,
        "#framerate: 8.00\n#X,Y,Z: places (in metres)\n\n#ID\tFR\tX\tY\tZ\n" + rows("{i}\t{f}\t{x}\t{i}\t0", 8),
    ),
    "the unit in a comment": (
        8,
        "#framerate: 8\n#X,Y,Z: places (in cm)\n#ID FR X Y Z\n" + rows("{i} {f} {cm} {i}00 0", 8),
    ),
    "such a comment under the header": (5, "t,id,x,y\n# x, y: on the floor\n" + rows("{t},{i},{x},{i}", 5)),
    "such a comment and no header": (25, "# x, y are on the floor\n# fps 25\n" + rows("{f} {i} {x} {i}", 25)),
    "a captioned header": (5, "# columns: id t x y\n" + rows("{i} {t} {x} {i}", 5)),
    "a row of units": (5, '"t","id","x","y"\n"s","","ft","m"\n' + rows(IN_FEET, 5)),
    "units in brackets": (5, "t id x y\n[s] [-] [feet] [Metres]\n" + rows(IN_FEET, 5).replace(",", " ")),
    "units in a comment row": (5, "t,id,x,y\n# s,-,ft,m\n" + rows(IN_FEET, 5)),
    "no units in a row of units": (5, "t,id,x,y\n-,,-,-\n" + rows("{t},{i},{x},{i}", 5)),
    "an untitled last column, in a code fence": (5, "```csv\nt,id,x,y,\n" + rows("{t},{i},{x},{i},{f}", 5) + "```"),
    "velocities that are not available": (5, "t,id,x,y,vx,vy\n" + rows("{t},{i},{x},{i},n/a,0", 5)),
    "citr": (29.97, "id,frame,label,x_est,y_est,vx_est,vy_est\n" + rows("{i},{f},ped,{x},{i},1.2,0", 29.97)),
    "dut": (23.98, "id,frame,label,x_est,y_est,vx_est,vy_est\n" + rows("{i},{f},ped,{x},{i},1.2,0", 23.98)),
    "sorts of people": (5, "t,id,x,y,type\n" + rows("{t},{i},{x},{i},team {i}", 5)),
    "petrack in cm": (25, "# framerate: 25 fps\n" + rows("{i} {f} {cm} {i}00 176", 25)),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_is_read_with_no_flags(write, form):
    rate, text = TEXTS[form]
    assert_walkers(write("tracks.txt", text), rate)


def test_a_row_of_units_still_applies_with_flags(write):
    path = write("a.csv", "Zeit,Nr,Ost,Nord\ns,,ft,m\n" + rows(IN_FEET, 5))
    assert_walkers(path, 5, columns="time,id,x,y", skip_bad_rows=True)
    with pytest.raises(InputError, match="unknown unit 'px'"):
        read_trajectories(write("b.csv", "t,id,x,y\ns,,pixels,pixels\n" + rows(IN_FEET, 5)), skip_bad_rows=True)


def test_hermes_is_in_centimetres_at_16_hz_and_never_has_the_frame_first(write):
    with pytest.warns(DynosimWarning, match="as 16"):
        assert_walkers(write("uo.txt", rows("{i} {f} {cm} {i}00 17{i}.5", 16)), 16)
    with pytest.raises(InputError, match="no known layout"):
        read_trajectories(write("other.txt", rows("{f} {i} {cm} {i}00 17{i}.5", 16)))


@pytest.mark.parametrize(
    ("title", "person", "other"),
    [("agent_type", "pedestrian/bicycle", "car"), ("class", "Pedestrian", "tuk-tuk"), ("label", "adult", "truck_bus")],
)
def test_traffic_is_left_out_with_a_warning(write, title, person, other):
    traffic = "".join(f"{t},7,{9 * t},5,{other}\n" for t in range(6))
    path = write("road.csv", f"t,id,x,y,{title}\n" + rows("{t},{i},{x},{i}," + person, 5) + traffic)
    with pytest.warns(DynosimWarning, match=f"6 of '{other}'"):
        assert_walkers(path, 5)
    with pytest.warns(DynosimWarning, match="such as id 7, mostly move at over 6 m/s"):
        assert 7 in read_trajectories(path, columns="t,id,x,y,other").ids


def test_a_table_without_ids_is_one_person_unless_times_repeat(write):
    alone = read_trajectories(write("one.csv", ",timestamp,x,y\n0,0,0,0\n1,0.4,0.5,0\n1,0.4,0.5,0\n2,0.8,1,0\n"))
    np.testing.assert_allclose(alone.velocities, [[1.25, 0]] * 3)
    with pytest.raises(InputError, match="no column for id among: t, who, x, y"):
        read_trajectories(write("many.csv", "t,who,x,y\n" + rows("{t},{i},{x},{i}", 5)), skip_bad_rows=True)


def test_a_row_that_was_cut_short_can_be_skipped(write):
    path = write("cut.csv", "t,id,x,y\n" + rows("{t},{i},{x},{i}", 5) + "4.0,3")
    with pytest.raises(InputError, match=r"line 62: 2 values.*--skip-bad-rows"):
        read_trajectories(path)
    with pytest.warns(DynosimWarning, match="left out 1 rows"):
        assert_walkers(path, 5, skip_bad_rows=True)


def test_a_row_of_totals_is_left_out(write):
    with pytest.warns(DynosimWarning, match="line 62: left out"):
        assert_walkers(write("sheet.csv", "id,t,x,y\n" + rows("{i},{t},{x},{i}", 5) + "Total,114,136.8,120\n"), 5)


def test_vaderes_footsteps_keep_their_ends_and_their_pauses(write):
    path = write(
        "postvis.traj",
        "#IDXCOL=2,DATACOL=6,SEP=' '\n"
        "pedestrianId simTime endTime-PID1 startX-PID1 startY-PID1 endX-PID1 endY-PID1 targetId-PID2\n"
        "1 0.0 0.5 0.0 0.0 0.5 0.0 8\n2 0.25 0.75 0.0 3.0 0.0 3.5 8\n"
        "1 0.5 1.0 0.5 0.0 1.25 0.0 8\n1 3.5 4.0 1.25 0.0 1.25 0.5 8\n",
    )
    tracks = read_trajectories(path)
    assert np.column_stack([tracks.ids, tracks.times, tracks.positions, tracks.velocities]).tolist() == [
        [1, 0.0, 0.0, 0.0, 1.0, 0.0],
        [1, 0.5, 0.5, 0.0, 1.5, 0.0],
        *([1, waiting, 1.25, 0.0, 0.0, 0.0] for waiting in (1, 2, 3)),
        [1, 3.5, 1.25, 0.0, 0.0, 1.0],
        [1, 4.0, 1.25, 0.5, 0.0, 1.0],
        [2, 0.25, 0.0, 3.0, 0.0, 1.0],
        [2, 0.75, 0.0, 3.5, 0.0, 1.0],
    ]
    (part,) = read_samples(path)
    assert part.velocities[part.rows].tolist() == [[1, 0], [0, 1], [1.5, 0], [0, 1]]


def database(path, script, samples=()):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.executescript(script)
        for sample in samples:
            connection.execute("INSERT INTO trajectory_data VALUES (?, ?, ?, ?, 1, 0)", sample)
    return path


@pytest.mark.parametrize(("version", "geometry"), [(1, "wkt"), (2, "hash, wkt")])
def test_jupedsims_sqlite(tmp_path, write, version, geometry):
    script = f"""PRAGMA journal_mode = WAL; CREATE TABLE geometry({geometry});
        CREATE TABLE trajectory_data(frame INTEGER, id INTEGER, pos_x REAL, pos_y REAL, ori_x REAL, ori_y REAL);
        CREATE TABLE metadata(key TEXT, value TEXT); INSERT INTO metadata VALUES ('version', {version}), ('fps', 12.5);
    """
    path = database(tmp_path / "run.sqlite", script, [(f, i, 1.2 * f / 12.5, i) for i, f in FRAMES])
    assert_walkers(path, 12.5)
    zipped = write("run.gz", gzip.compress(path.read_bytes()))
    assert [len(part.times) for part in read_samples(zipped, part_bytes=100)] == [60]
    with pytest.raises(InputError, match="truncated"):
        read_trajectories(write("cut.sqlite", path.read_bytes()[:5000]))


@pytest.mark.parametrize("writer", ["SqliteTrajectoryWriter", "Hdf5TrajectoryWriter"])
def test_what_jupedsim_itself_writes(tmp_path, writer):
    jupedsim = pytest.importorskip("jupedsim")
    output = getattr(jupedsim, writer)(output_file=tmp_path / "run", every_nth_frame=10)
    floor = [(0, 0), (20, 0), (20, 4), (0, 4)]
    world = jupedsim.Simulation(model=jupedsim.CollisionFreeSpeedModel(), geometry=floor, trajectory_writer=output)
    stage = world.add_waypoint_stage((19, 2), 0.5)
    journey = world.add_journey(jupedsim.JourneyDescription([stage]))
    world.add_agent(
        jupedsim.CollisionFreeSpeedModelAgentParameters(
            position=(2, 2), desired_speed=1.1, journey_id=journey, stage_id=stage
        )
    )
    world.iterate(100)
    output.close()
    tracks = read_trajectories(tmp_path / "run")
    np.testing.assert_allclose(tracks.positions, [[2 + 0.11 * k, 2] for k in range(11)], atol=1e-6)
    np.testing.assert_allclose(tracks.velocities, [[1.1, 0]] * 11, atol=1e-6)


def test_juelichs_hdf5(tmp_path, write, monkeypatch):
    h5py = pytest.importorskip("h5py")
    fields = [("id", "<i8"), ("frame", "<i8"), ("x", ">f8"), ("y", "<f4"), ("z", "<f8")]
    with h5py.File(path := tmp_path / "run.h5", "w") as file:
        file["trajectory"] = np.array([(i, f, 120 * f / 25, i, 1.7) for i, f in FRAMES], fields)
        file["trajectory"].attrs.update(fps=25.0, x="x-coordinate (centimeter [cm])", y="y-coordinate (meter [m])")
    assert_walkers(path, 25)
    with pytest.raises(InputError, match="truncated"):
        read_trajectories(write("cut.h5", path.read_bytes()[:1000]))
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["weights"] = np.zeros(3)
    with pytest.raises(InputError, match="it has: weights"):
        read_trajectories(tmp_path / "other.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"pip install 'dynosim\[hdf5\]'"):
        read_trajectories(path)


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


def workbook(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")


CARMEN = b"PARAM robot_width 0.5\n" + b"FLASER 3 1.0 1.1 1.2 0 0 0 0 0 0 1.5 host 1.5\n" * 9
FOREIGN = {
    "ROS 1 bag.*dynosim map": b"#ROSBAG V2.0\nE\0\0\0",
    "MCAP log.*dynosim map": b"\x89MCAP0\r\n\1\0",
    "CARMEN log.*dynosim map": CARMEN,
    "CARMEN log": bz2.compress(CARMEN),
    "bzip2": bz2.compress(b"t,id,x,y\n"),
    "spreadsheet workbook.*CSV": saved(workbook),
    r"\.npy array": saved(lambda file: np.save(file, np.ones(3))),
    r"\.npz archive": saved(lambda file: np.savez(file, x=np.ones(3))),
    "pickle": pickle.dumps([1.0]),
    "an image": b"\x89PNG\r\n\x1a\n\0",
    "binary data": bytes(range(3, 250)) + bytes(9),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_format_that_is_not_read_is_named(write, name):
    with pytest.raises(InputError, match=name):
        read_trajectories(write("file", FOREIGN[name]))
    with pytest.raises(InputError, match=name.replace("binary data", "not a text file")):
        list(read_samples(write("big", FOREIGN[name] + bytes(500)), part_bytes=400))


def test_a_ros_2_bag_points_to_the_command_that_reads_it(tmp_path):
    path = database(tmp_path / "drive_0.db3", "CREATE TABLE topics(id); CREATE TABLE messages(id);")
    for name in (path, tmp_path):
        with pytest.raises(InputError, match=r"ROS 2 bag.*dynosim map"):
            read_trajectories(name)
