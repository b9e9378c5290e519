import csv
import math
from pathlib import Path

import numpy as np
import pytest

from dynosim.core.geometry import rotation
from dynosim.formats.logs.sensor_log import GroundTruth
from dynosim.offline.tracking.protocols import score


def log(person_id="7", start=1000.0):
    """The robot drives along x at 1 m/s, with fast odometry, past someone who stands at (5, 2)."""
    rows = [f"{start + k / 50},odometry,,1,0,," for k in range(151)]
    rows += [
        f"{start + t},person,{person_id},,,{math.hypot(5 - t, 2)},{math.atan2(2, 5 - t)}"
        for t in np.arange(0.03, 3, 0.13)
    ]
    return "time,kind,id,v,omega,range,bearing\n" + "\n".join(rows)


def last_row(path, agent_type):
    row = [row for row in csv.DictReader(Path(path).read_text().splitlines()) if row["agent_type"] == agent_type][-1]
    return [float(row[key]) for key in ("time", "x", "y")]


@pytest.mark.parametrize("person_id", ["7", "", "Ada"])
def test_a_sensor_log_is_tracked_on_its_own_clock(cli, write, person_id):
    assert (
        cli("track", write("log.csv", log(person_id)), "--prior", "cvm", "--start", "10,0,0", "--out", "est.csv").code
        == 0
    )
    assert last_row("est.csv", "robot") == pytest.approx([1003, 13, 0], abs=1e-3)
    assert last_row("est.csv", "pedestrian") == pytest.approx([1003, 15, 2], abs=0.01)
    assert Path("est.png").exists()


def test_estimates_are_causal(cli, write):
    cli("run", "crossing", "--set", "crowd.count=3", "--planner", "straight", "--headless", "--trace", "whole.csv")
    write("half.csv", "\n".join(Path("whole.csv").read_text().splitlines()[: 1 + 4 * 12]))
    for name in ("whole", "half"):
        cli("track", f"{name}.csv", "--out", f"{name}-est.csv")
    np.testing.assert_array_equal(np.loadtxt("half-est.tum"), np.loadtxt("whole-est.tum")[:12])


def test_windows_beat_raw_detections(cli):
    cli("run", "crossing", "--set", "crowd.count=8", "--headless", "--trace", "t.csv")
    none, cvm = (cli("track", "t.csv", "--windows", "--prior", prior, "--json").json for prior in ("none", "cvm"))
    assert none["people_rmse"] == pytest.approx(none["raw_detection_rmse"], rel=0.05)
    assert cvm["people_rmse"] < 0.8 * cvm["raw_detection_rmse"]
    assert cvm["windows"] == Path("t.csv").read_text().count("robot") - 19


def test_a_rigidly_misplaced_estimate_has_no_ate_rpe_or_sde():
    poses = np.column_stack([np.arange(5.0), np.arange(5.0) ** 2, np.ones(5)])
    people, turn = poses[:, None, :2] + [1, 2], rotation(0.3)
    moved = np.column_stack([poses[:, :2] @ turn.T + 1, poses[:, 2] + 0.3]), people @ turn.T + 1
    scores = score(*moved, GroundTruth(np.arange(5.0), poses, np.array([1]), people, np.empty((0, 2))))
    assert [scores[name] for name in ("ate", "rpe", "sde")] == pytest.approx([0, 0, 0], abs=1e-9)
    assert scores["robot_rmse"] > 1


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (log().replace("person", "persn", 1), [], "did you mean 'person'"),
        (log() + "\n1004,person,7,,,,0", [], "range is ''"),
        (log(), ["--windows"], "true poses"),
        ("time,id,x,y\n0,1,2,3", [], "episode table or a sensor log"),
    ],
    ids=["kind", "range", "windows", "tracks"],
)
def test_bad_input_is_named(cli, write, content, flags, message):
    done = cli("track", write("log.csv", content), *flags)
    assert done.code == 2
    assert message in done.err


def test_forecast_scores_a_turn_as_worked_out_by_hand(cli, write):
    rows = [f"{0.4 * k:.1f},1,{0.4 * min(k, 7):.1f},{0.4 * max(k - 7, 0):.1f}" for k in range(20)]
    figures = cli(
        "forecast", write("t.csv", "\n".join(["time,id,x,y", *rows])), "--prior", "cvm", "--plot", "f.png", "--json"
    ).json
    step = 0.4 * math.sqrt(2)
    assert (figures["samples"], figures["ade"], figures["fde"]) == pytest.approx((1, 6.5 * step, 12 * step))
    variances = 0.5**2 * (0.4 * np.arange(1, 13)) ** 3 / 3
    assert figures["nll"] == pytest.approx(
        np.mean((step * np.arange(1, 13)) ** 2 / variances / 2 + np.log(math.tau * variances))
    )
