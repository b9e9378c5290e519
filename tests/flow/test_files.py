import csv
import gzip
import io
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest
from PIL import Image

from dynosim import FlowMap, InputError, read_trajectories
from dynosim.formats.tracks.streaming import read_samples

SAMPLES = Path(__file__).parent.parent / "samples"
XML = """<?xml version="1.0" encoding="utf-8"?><map version="0.1"><parameters><step>0.5</step></parameters><locations>
<location><p/><q>0.5</q><pose><x>-1</x><y>2</y></pose><p>0.8</p><distribution><P>1</P><M><th>4</th><r>1.5</r></M>
<Cov><e_11>0.04</e_11><e_12>0</e_12><e_21>0</e_21><e_22>0.01</e_22></Cov></distribution></location></locations></map>"""


def tracks(turn=0.0, people=12):
    rows = [
        (t / 2, f"p{i}", 0.6 * t * np.cos(turn) + 0.01 * t * t, 0.3 * i + 0.6 * t * np.sin(turn))
        for t in range(10)
        for i in range(people)
    ]
    return "time,id,x,y\n" + "".join(f"{t},{i},{x:.4f},{y:.4f}\n" for t, i, x, y in rows)


def test_continuing_a_saved_map_equals_fitting_in_one_go(cli, write):
    first, second = write("1.csv", tracks()), write("2.csv", tracks(0.5))
    assert cli("flow", "fit", first, second, "--out", "both.npz", "--json").json["observations"] == 240
    cli("flow", "fit", first, "--out", "grown.npz")
    assert cli("flow", "fit", second, "--from", "grown.npz", "--out", "grown.npz").code == 0
    at_once, grown = (cli("flow", "score", name, first, "--json").json for name in ("both.npz", "grown.npz"))
    assert (at_once["samples"], grown) == (120, at_once)
    assert "has cell 1.0" in cli("flow", "fit", second, "--from", "both.npz", "--cell", 2, "--out", "x.npz").err
    assert cli("flow", "plot", "both.npz", "--out", "p.png", "--cell", "2,1", "--map", "corridor").code == 0
    assert Image.open("p.png").width > 1000


def test_densities_are_written_in_row_order(cli, write):
    cli("flow", "fit", write("train.csv", tracks()), "--out", "m.npz")
    rows = ["2,1,2.5,1.5,1.3,0", "0,7,900,900,1.3,0", "1,1,1.5,1.5,1.3,3", "2,1,2.5,1.5,1.3,0"]
    cli("flow", "score", "m.npz", write("t.csv", "\n".join(["time,id,x,y,speed,heading", *rows])), "--out", "d.csv")
    found = [float(row["density"]) for row in csv.DictReader(Path("d.csv").read_text().splitlines())]
    expected = FlowMap.load("m.npz").density([(2.5, 1.5), (900, 900), (1.5, 1.5), (2.5, 1.5)], [0, 0, 3, 0], 1.3)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("kind", ["text", "utf-16 gzip", "parquet"])
def test_streaming_gives_what_reading_whole_gives(write, tmp_path, kind):
    path = write("t.csv", gzip.compress(tracks().encode("utf-16")) if "gzip" in kind else tracks())
    if kind == "parquet":
        pyarrow.parquet.write_table(pyarrow.csv.read_csv(path), path := tmp_path / "t.parquet")
    parts, whole = list(read_samples(path, part_bytes=900)), read_trajectories(path)
    order = np.argsort(np.concatenate([part.row_numbers for part in parts]))
    streamed = np.vstack([part.velocities[part.rows] for part in parts])[order]
    assert len(parts) > 2
    np.testing.assert_allclose(streamed, whole.velocities.reshape(12, 10, 2).swapaxes(0, 1).reshape(-1, 2))


def test_a_streamed_file_out_of_order_is_refused(write):
    header, *rows = tracks().splitlines()
    with pytest.raises(InputError, match="sort it by time"):
        list(read_samples(write("t.csv", "\n".join([header, *reversed(rows)])), part_bytes=900))


@pytest.mark.parametrize(
    "content",
    [
        XML,
        "-1,2,1.5,4,0.01,0,0,0.04,1,40\n",
        "-1,2,4,1.5,0.04,0,0,0.01,1,0.8,0.5\n",
        "-1;2;1,5;4;0,01;0;0;0,04;1;40\r\n",
    ],
    ids=["xml", "online", "lhmp", "semicolons"],
)
def test_each_cliff_layout_means_the_same_gaussian(write, content):
    flow = FlowMap.load(write("map", content))
    assert flow.density((-1.2, 2.2), 4.2 - 2 * np.pi, 1.5) == pytest.approx(np.exp(-0.5) / (2 * np.pi * 0.2 * 0.1))
    assert flow.density((0, 2), 4, 1.5) == 0


@pytest.mark.parametrize("target", ["m.xml", "m.csv --layout online", "m.csv --layout lhmp"])
def test_a_map_survives_a_round_trip_through_a_cliff_file(cli, write, target):
    fit = ("fit", write("t.csv", tracks(2.5)), "--method", "rheos", "--cell", 0.5, "--out", "m.npz")
    for command in (fit, ("convert", "m.npz", *target.split()), ("convert", target.split()[0], "back.npz")):
        assert cli("flow", *command).code == 0
    before, after = (cli("flow", "score", name, "t.csv", "--json").json for name in ("m.npz", "back.npz"))
    assert (before["samples"], before["coverage"]) == (120, 1)
    assert after == pytest.approx(before)


def test_a_version_1_map_opens_and_grows():
    flow = FlowMap.load(SAMPLES / "flow-v1.npz")
    assert (len(flow), flow.observations) == (2, 6)
    assert flow.density((0.5, 0.5), 0, 1) > 10 * flow.density((0.5, 0.5), 3, 1)
    flow.fit([[0.5, 0.5]], [[1, 0]])
    assert flow.observations == 7


def npz(**changes):
    np.savez(file := io.BytesIO(), **dict(np.load(SAMPLES / "flow-v1.npz")) | changes)
    return file.getvalue()


def test_a_spectrum_that_is_not_a_number_is_refused(tmp_path):
    flow = FlowMap(method="stef")
    flow.fit([[0.5, 0.5]], [[1, 0]], [0.0])
    flow.save(tmp_path / "map.npz")
    arrays = dict(np.load(tmp_path / "map.npz"))
    np.savez(tmp_path / "map.npz", **arrays | {"spectra": arrays["spectra"] * np.nan})
    with pytest.raises(InputError, match="damaged"):
        FlowMap.load(tmp_path / "map.npz")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: npz()[:300], "truncated"),
        (lambda: npz(version=2), "newer dynosim"),
        (lambda: npz(filled=[9000, 1]), "damaged"),
        (lambda: npz(mass=np.array([print, print], object)), "plain arrays"),
        (lambda: XML[:200], "truncated"),
        (lambda: XML.replace("<map", '<!DOCTYPE m [<!ENTITY a "b">]><map'), "entities"),
        (lambda: XML.replace("<r>1.5", "<r>NaN"), "location 1: <M/r>"),
        (tracks, "10 or 11"),
    ],
)
def test_bad_maps_are_named(write, make, message):
    with pytest.raises(InputError, match=message):
        FlowMap.load(write("map", make()))


def test_a_cliff_files_ratios_are_the_confidence_in_a_location(write):
    snapshot = FlowMap.load(write("map", "-1,2,4,1.5,0.04,0,0,0.01,1,0.8,0.5\n")).lookup()
    assert (snapshot.trusts, snapshot.masses) == (pytest.approx([0.4]), pytest.approx([40]))
