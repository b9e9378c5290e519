import gzip
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import DynosimWarning, InputError, read_trajectories
from dynosim.formats.tracks.streaming import read_samples

# Person 1 walks along x at 1.25 m/s, and person 2 along y at 0.5 m/s.
ROWS = [(0.4 * k, 1, 0.5 * k, 2.5) for k in range(3)] + [(0.4 * k, 2, -1.5, 0.2 * k) for k in range(3)]


def table(header="time,id,x,y", row="{t:.1f},{i},{x:.2f},{y:.2f}", rows=ROWS):
    lines = [row.format(t=t, f=round(t * 25), i=i, x=x, y=y, xm=x * 1000, ym=y * 1000) for t, i, x, y in rows]
    return "\n".join([header, *lines] if header else lines) + "\n"


def trajnet():
    tracks = [{"track": {"f": round(t * 25), "p": i, "x": x, "y": y}} for t, i, x, y in ROWS]
    return "\n".join(map(json.dumps, [{"scene": {"id": 0, "fps": 2.5}}, *tracks]))


SAME = {
    "clean": table(),
    "byte-order mark": table().encode("utf-8-sig"),
    "utf-16": table().encode("utf-16"),
    "utf-32 without a mark": table().encode("utf-32-le"),
    "code page": ("Jülich\n" + table()).encode("cp1252"),
    "crlf": table().replace("\n", "\r\n"),
    "gzip": gzip.compress(table().encode(), mtime=0),
    "decimal commas": table().replace(",", ";").replace(".", ","),
    "tabs": table().replace(",", "\t"),
    "quoted": table('"time","id","x","y"', '"{t:.1f}","{i}","{x}","{y}"'),
    "title and blank rows": "Site 3, day 2\n\n" + table().replace("\n", "\n,,,\n"),
    "other names and order": table("Y,X,Track ID,T", "{y},{x},{i},{t}"),
    "index column": table(",time,id,x,y", "7,{t},{i},{x},{y}"),
    "unsorted, with repeats": table(rows=ROWS[::-1] + ROWS[:2]),
    "text ids": table(row="{t},walker {i},{x},{y}"),
    "units": table("time [s],id,x [mm],y (mm)", "{t},{i},{xm},{ym}"),
    "iso times": table(row="1970-01-01T00:00:0{t:.1f}Z,{i},{x},{y}"),
    "juelich": table("# framerate: 25 fps\n# id frame x/mm y/mm z/mm", "{i} {f} {xm} {ym} 1760"),
    "trajnet": trajnet(),
    "episode table": table("time,agent_type,agent_id,x,y", "{t},pedestrian,{i},{x},{y}") + "0,robot,0,9,9\n",
}


def assert_is_the_sample(tracks):
    read = np.column_stack([tracks.times, tracks.ids, tracks.positions])
    np.testing.assert_allclose(read, ROWS, atol=1e-9)
    np.testing.assert_allclose(tracks.velocities, [[1.25, 0]] * 3 + [[0, 0.5]] * 3, atol=1e-9)


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_people(write, form):
    assert_is_the_sample(read_trajectories(write("tracks.txt", SAME[form])))


def test_parquet(tmp_path):
    columns = dict(zip(("t", "track_id", "x", "y"), zip(*ROWS, strict=True), strict=True))
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "tracks.parquet")
    assert_is_the_sample(read_trajectories(tmp_path / "tracks.parquet"))


@pytest.mark.parametrize("read", [read_trajectories, lambda path: list(read_samples(path))], ids=["whole", "streamed"])
def test_a_bad_value_in_parquet_is_named_by_its_row(tmp_path, read):
    columns = {"agent_type": ["robot", "person", "person"], "t": [0, 0, 1], "x": [0, 0, np.nan], "y": [0, 1, 1]}
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "tracks.parquet")
    with pytest.raises(InputError, match="parquet, row 3: x is 'nan'"):
        read(tmp_path / "tracks.parquet")


def test_a_missing_frame_rate_is_assumed_with_a_warning(write):
    path = write("eth.txt", table("", "{f}\t{i}.0\t{x}\t{y}"))
    with pytest.warns(DynosimWarning, match="10 frames as 0.4 s"):
        assert_is_the_sample(read_trajectories(path))
    with pytest.warns(DynosimWarning, match="implausible"):
        assert read_trajectories(path, frame_rate=250).times.max() == pytest.approx(0.08)


@pytest.mark.filterwarnings("ignore::dynosim.DynosimWarning")
def test_stated_velocities_win(write):
    path = write("atc.csv", table("", "{t},{i},{xm},{ym},1700,2000,1.5707963268,0"))
    np.testing.assert_allclose(read_trajectories(path).velocities, [[0, 2]] * 6, atol=1e-9)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (table() + "2,1,NaN,0\n", "line 8: x is 'NaN'"),
        (table() + "2,1,,0\n", "line 8: x is ''"),
        (table() + "#DIV/0!,1,0,0\n", "line 8: time is '#DIV/0!'"),
        (table() + "2,n/a,0,0\n", "line 8: id is 'n/a'"),
        (table() + "2,1,3\n", "line 8: 3 values"),
        (table() + "0,1,5,5\n", "two places"),
        (table("time,id,east,north"), "no column for x or y"),
        (table("time,id,x [px],y [px]"), "unknown unit 'px'"),
        (table("", "{t},{i},{x},{y},0"), "no known layout"),
        (gzip.compress(table().encode(), mtime=0)[:-9], "truncated"),
        (b"PAR1 and no more", "truncated"),
    ],
)
def test_bad_files_are_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read_trajectories(write("bad.csv", content))


@pytest.mark.filterwarnings("ignore::dynosim.DynosimWarning")
@given(st.integers(0, 90), st.text('01.,;"\n\t -e#{x', max_size=8))
def test_damage_is_read_or_refused_but_never_crashes(tmp_path_factory, place, junk):
    path = tmp_path_factory.mktemp("fuzz") / "tracks.csv"
    path.write_text(table()[:place] + junk + table()[place:])
    try:
        assert np.isfinite(read_trajectories(path).positions).all()
    except InputError as error:
        assert "tracks.csv" in str(error)


@pytest.mark.parametrize(("row", "quantity"), [("1,\uff11,1,0", "id"), ("1,1,\uff11,0", "x")])
def test_full_width_digits_are_refused_at_their_line(write, row, quantity):
    with pytest.raises(InputError, match=f"line 3: {quantity} is"):
        read_trajectories(write("wide.csv", f"time,id,x,y\n0,1,0,0\n{row}\n2,1,2,0\n"))
