import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from dynosim import load_scenario, read_trajectories
from dynosim.core.geometry import drive

MAP = "type octile\nheight 3\nwidth 3\nmap\n...\n.@.\n...\n"


def test_run_writes_json_a_trace_and_a_picture(cli):
    result = cli(
        "run",
        "crossing",
        "--set",
        "crowd.count=4",
        "--headless",
        "--trace",
        "t.csv",
        "--plot",
        "p.png",
        "--json",
    ).json
    assert result["outcome"] == "success"
    assert result["tick_ms"]["p99"] >= result["tick_ms"]["median"] > 0
    assert Image.open("p.png").width > 1000
    lines = Path("t.csv").read_text().splitlines()
    assert lines[0] == "episode,time,agent_type,agent_id,x,y,theta,vx,vy,u_v,u_omega,goal_x,goal_y"
    robot = [row for row in csv.DictReader(lines) if row["agent_type"] == "robot"]
    x, y, theta, v, omega = (
        np.array([float(row[key]) for row in robot]) for key in ("x", "y", "theta", "u_v", "u_omega")
    )
    reached = [drive(*row, 0.1)[:2] for row in zip(x, y, theta, v, 0 * v, omega, strict=True)]
    np.testing.assert_allclose(reached[:-1], np.column_stack([x, y])[1:], atol=1e-9)
    assert set(read_trajectories("t.csv").ids) == {1, 2, 3, 4}


def test_outputs_are_replaced_only_when_forced(cli, write):
    path, run = (
        write("t.csv", "mine"),
        ("run", "crossing", "--headless", "--planner", "straight", "--trace", "t.csv"),
    )
    assert (cli(*run).code, path.read_text()) == (2, "mine")
    assert cli(*run, "--force").code == 0
    assert path.read_text().startswith("episode,")


def test_what_a_users_planner_prints_stays_out_of_the_json(cli, write):
    write(
        "chatty.py",
        "import dynosim\nclass P(dynosim.Planner):\n def plan(self, *_): return print('hi') or dynosim.Command()",
    )
    done = cli("run", "crossing", "--planner", "chatty:P", "--set", "time_limit=0.3", "--headless", "--json")
    assert (done.json["outcome"], done.err.count("hi\n")) == ("timeout", 3)


def test_a_printed_scenario_is_the_built_in(cli, write):
    assert "doorway" in [entry["name"] for entry in cli("scenarios", "--json").json]
    assert load_scenario(write("doorway.yaml", cli("scenarios", "doorway").out)) == load_scenario("doorway")


def test_plan_cuts_no_corners(cli, write):
    result = cli(
        "plan", write("a.map", MAP), "--start", "0.5,0.5", "--goal", "2.5,2.5", "--plot", "p.png", "--json"
    ).json
    assert (result["length"], result["path"][0], result["path"][-1]) == (4, [0.5, 0.5], [2.5, 2.5])
    assert Path("p.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run crosing", "did you mean 'crossing'"),
        ("run gone.yaml", "no such file"),
        ("run crossing --set crowd.count", "key=value"),
        ("run crossing --set crowd.count=900", "people fit"),
        ("run crossing --seed -1", "seed"),
        ("run crossing --planner gone:Planner", "importing 'gone' failed"),
        ("run crossing --plot a.txt", ".png"),
        ("plan a.map --start 1.5,1.5 --goal 0,0", "inside a wall"),
        ("plan a.map --start 9,9 --goal 0,0", "outside the map"),
        ("plan a.map --start 1 --goal 0,0", "X,Y"),
    ],
)
def test_bad_input_exits_2_with_one_message(cli, write, arguments, message):
    write("a.map", MAP)
    done = cli(*arguments.split())
    assert (done.code, done.out, done.err.count("error:")) == (2, "", 1)
    assert message in done.err


def test_help_loads_nothing_heavy():
    code = "import sys, dynosim.cli.main; sys.exit(bool({'numpy', 'numba', 'pydantic'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
