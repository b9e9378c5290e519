"""Files that are ambiguous, too large or damaged, and writes that fail."""

import gzip
import os
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynosim import FlowMap, InputError, Recording, SceneGraph, load_scenario, read_map, read_trajectories
from dynosim.formats.files import read_bytes

SAMPLES = Path(__file__).parent.parent / "samples"
WALK = [(0.4 * step, person, 0.5 * step, float(person)) for step in range(6) for person in (1, 2)]


@pytest.mark.parametrize(
    ("row", "columns"),
    [
        ("{t:.1f},{i},{x},{y}", "time,id,x,y"),
        ("{i} {t:.1f} {x} {y}", "id,time,x,y"),
        ("{t:.1f},{i},{x},{y},0,1.25", "time,id,x,y,heading,speed"),
        ("{t:.1f},{i},{mx},{my},1.25,0", "time,id,x[mm],y[mm],speed,heading"),
    ],
)
def test_a_file_without_a_header_is_not_misread_and_a_flag_settles_it(write, row, columns):
    path = write("t.txt", "\n".join(row.format(t=t, i=i, x=x, y=y, mx=1000 * x, my=1000 * y) for t, i, x, y in WALK))
    with pytest.raises(InputError, match=r"no header.*--columns"):
        read_trajectories(path)
    np.testing.assert_allclose(read_trajectories(path, columns=columns).velocities, [[1.25, 0]] * 12, atol=1e-9)


@pytest.mark.parametrize("bad", ["3,1,NaN,0", "0.4,1,9,9", "3,,1,1", "soon,1,1,1"])
def test_bad_rows_are_skipped_only_on_request(cli, write, bad):
    path = write("t.csv", "\n".join(["time,id,x,y", *(",".join(map(str, row)) for row in WALK), bad]))
    assert "line 14" in (refused := cli("flow", "fit", path, "--out", "m.npz")).err
    assert "--skip-bad-rows" in refused.err
    done = cli("flow", "fit", path, "--out", "m.npz", "--skip-bad-rows", "--json")
    assert (done.json["observations"], "left out 1" in done.err) == (12, True)


@given(
    st.permutations(range(12)),
    st.permutations(range(4)),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["", "Walkers in the hall\n"]),
    st.booleans(),
)
def test_however_a_table_is_saved_it_reads_the_same(
    tmp_path_factory, rows, order, delimiter, encoding, end, title, indexed
):
    cells = [
        ("Time", "ID", "X", "Y"),
        *((f"2024-05-01T10:00:{t:06.3f}", f"p{i}", x, y) for t, i, x, y in (WALK[r] for r in rows)),
    ]
    lines = [[str(n or "")] * indexed + [str(row[column]) for column in order] for n, row in enumerate(cells)]
    text = end.join(delimiter.join(line) for line in lines)
    path = tmp_path_factory.mktemp("saved") / "t.csv"
    path.write_bytes((title + (text.replace(".", ",") if delimiter == ";" else text)).encode(encoding))
    tracks = read_trajectories(path)
    found = np.column_stack([tracks.times - tracks.times[0], tracks.ids, tracks.positions])
    np.testing.assert_allclose(found, sorted(WALK, key=lambda row: row[1]), atol=1e-6)


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12))
HUGE_PNG = b"IHDR" + (20_000).to_bytes(4, "big") * 2 + b"\x08\0\0\0\0"


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (load_scenario, LAUGHS, "2,000,000 values"),
        (load_scenario, "a: &a [*a]", "2,000,000 values"),
        (load_scenario, "a: " + "[" * 100_000, "40 levels|nesting depth"),
        (load_scenario, "crowd: {count: 1000000}", "100000"),
        (read_map, "type octile\nheight 20000\nwidth 20000\nmap\n.", "limit is 100,000,000"),
        (read_map, "image: huge.png\nresolution: 1\norigin: [0, 0, 0]", "100,000,000 pixels"),
        (read_trajectories, "1," * 1_000_000, "columns"),
        (lambda path: read_bytes(path, 1 << 20), gzip.compress(bytes(3 << 20), mtime=0), "over 1 MB"),
    ],
    ids=["aliases", "a cycle", "nesting", "people", "cells", "pixels", "columns", "gzip"],
)
def test_limits_are_named(write, read, content, message):
    write(
        "huge.png", b"\x89PNG\r\n\x1a\n\0\0\0\r" + HUGE_PNG + zlib.crc32(HUGE_PNG).to_bytes(4, "big") + b"\0\0\0\0IDAT"
    )
    with pytest.raises(InputError, match=message):
        read(write("big.yaml", content))


READERS = {
    "scenario-v1.yaml": load_scenario,
    "scene-v1.json": SceneGraph.load,
    "flow-v1.npz": FlowMap.load,
    "cliff.xml": FlowMap.load,
    "cliff.csv": FlowMap.load,
    "floor.map": read_map,
    "recording-v1.zip": lambda path: list(Recording(path)),
}


@pytest.mark.filterwarnings("ignore::dynosim.DynosimWarning")
@pytest.mark.parametrize("name", READERS)
def test_damaged_files_are_read_or_refused_but_never_crash(tmp_path, name):
    rng, path = np.random.default_rng(0), tmp_path / name
    if name.startswith("cliff"):
        FlowMap.load(SAMPLES / "flow-v1.npz").save(path)
    whole = (
        b"type octile\nheight 2\nwidth 3\nmap\n.@.\n...\n"
        if name == "floor.map"
        else (path if path.exists() else SAMPLES / name).read_bytes()
    )
    junk, refusals = (
        [b"", b"-", b"9e999", b"null", b"[]", b"{", b'"', b"\n", b",", b":", b"\xff", b"\0", b"*", b"!!int ", b"0"],
        [],
    )
    for _ in range(int(os.environ.get("DYNOSIM_FUZZ", 150))):
        start = rng.integers(len(whole))
        path.write_bytes(
            whole[:start] + junk[rng.integers(len(junk))] + whole[start + rng.choice([0, 1, 3, 20, 10**6]) :]
        )
        try:
            READERS[name](path)
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    assert all(name in refusal for refusal in refusals)


@pytest.mark.parametrize(
    "fault",
    ["resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))", "os.fsync = lambda _: os.kill(os.getpid(), 9)"],
    ids=["full", "killed"],
)
def test_a_failed_write_leaves_the_earlier_file_whole(write, fault):
    path = write("kept.json", "earlier")
    code = f"import os, resource, pathlib; from dynosim.formats.files import write_text; {fault}\n"
    code += f"write_text(pathlib.Path({str(path)!r}), 'x' * 1000, overwrite=True)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == -9 or "cannot be written" in done.stderr
    assert path.read_text() == "earlier"


def test_a_scenario_can_import_only_plug_ins(cli, write):
    write("setup_machine.py", "open('ran', 'w')")
    done = cli("run", write("s.yaml", "robot: {goal: [1, 0]}\nplanner: setup_machine:Anything"), "--headless")
    assert (done.code, "nothing was imported" in done.err, Path("ran").exists()) == (2, True, False)


@pytest.mark.parametrize("text", ['time,id,x,y\n0.5,1,"1,246",2.5\n', "time;id;x;y\n0,5;1;1.246;2,5\n"])
def test_thousands_are_not_taken_for_decimals(write, text):
    with pytest.raises(InputError, match=r"column 3.*thousands"):
        read_trajectories(write("t.csv", text))


def test_letter_case_code_pages_and_titles(write):
    assert load_scenario(write("s.yaml", "perception: Oracle")).perception == "oracle"
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert load_scenario(write("s.yaml", "name: café".encode("cp1252"))).name == "café"
    assert len(FlowMap.load(write("m.csv", "A title,,,,,,,,,\n-1,2,1.5,4,0.01,0,0,0.04,1,40\n"))) == 1
    assert not SceneGraph.load(write("g.json", '{"version": "1", "objects": []}')).objects
