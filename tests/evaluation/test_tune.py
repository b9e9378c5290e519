import csv
import json
import shutil
import sys
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

import dynosim
from dynosim.evaluation.evaluate import measure_episode
from dynosim.evaluation.experiment import load_experiment
from dynosim.evaluation.tuning.ranges import fit_ranges, parse_range
from dynosim.jobs.processes import LocalPool, Reply

SAMPLE = Path(__file__).parent.parent / "samples" / "tuning-v1"
# It drives straight at the goal, and is quickest with x = 0.7 and the mode "=fast".
PLANNER = """
import dynosim

class Peaked(dynosim.Planner):
    def __init__(self, x=0.1, steps=2, mode="slow"):
        self.speed, self.mode = (1 - abs(x - 0.7)) * (1.0 if mode == "=fast" else 0.6), mode

    def plan(self, belief, route):
        if self.mode == "broken":
            raise ValueError("oops")
        return dynosim.Command(self.speed)
"""
LINE = {"perception": "oracle", "prior": "cvm", "dt": 0.25, "time_limit": 12, "robot": {"goal": [2, 0], "max_speed": 1}}
TUNE = ("tune", "line.yaml", "--planner", "peaked:Peaked")
RANGES = ("--range", "planners.custom.x=0:1", "--range", "planners.custom.mode=slow,=fast,broken")


@pytest.fixture(autouse=True)
def files(write, monkeypatch):
    write("peaked.py", PLANNER)
    write("line.yaml", yaml.safe_dump(LINE))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "peaked", raising=False)


@pytest.fixture
def skip_workers(monkeypatch):
    """Call it to run later jobs in this process, last first, and to draw no plot. Workers take seconds to start."""

    def run(job):
        try:
            return Reply(measure_episode(SimpleNamespace(beat=lambda: None), **job.arguments))
        except ValueError as error:
            return Reply(error=f"ValueError: {error}")

    def skip():
        monkeypatch.setattr(LocalPool, "map", lambda _, jobs: [(tag, run(job)) for tag, job in list(jobs)[::-1]])
        monkeypatch.setattr("dynosim.viewer.plots.figures.save_figure", lambda *_, **__: None)

    return skip


def journal(folder):
    return [json.loads(line) for line in Path(folder, "journal.jsonl").read_text().splitlines()]


def episodes_in(folder):
    return [json.loads(key) for key, _ in journal(folder) if key.startswith('["episode"')]


def test_it_finds_the_known_optimum_resumes_and_continues(cli, tmp_path, monkeypatch, skip_workers):
    first = cli(*TUNE, *RANGES, "--budget", 100, "--jobs", 1, "--out", "a", "--json")
    assert first.json["best"] == {"planners.custom.mode": "=fast", "planners.custom.x": pytest.approx(0.7, abs=0.15)}
    assert first.json["episodes"] == len(episodes_in("a")) <= 100
    assert min(seed for *_, seed in episodes_in("a")) == 10_000
    rows = {row["candidate"]: row for row in first.json["candidates"]}
    assert rows[0]["values"] == {"planners.custom.mode": "slow", "planners.custom.x": 0.1}
    assert rows[0]["time"] == dynosim.run("line.yaml", planner="peaked:Peaked", seed=10_000).time
    assert first.json["gain"] == pytest.approx(rows[0]["time"] - first.json["candidates"][0]["time"])
    broken = [row for row in rows.values() if row["values"]["planners.custom.mode"] == "broken"]
    assert {(row["status"], row["episodes"]) for row in broken} == {("error", 2)} and "oops" in first.err
    with Path("a/candidates.csv").open() as file:
        assert next(csv.DictReader(file))["planners.custom.mode"] == "'=fast"
    assert asdict(dynosim.Tuning.load("a")) == first.json and Path("a/front.png").exists()

    # As a kill leaves it: part of the journal, ending within a line.
    skip_workers()
    Path("b").mkdir()
    shutil.copy("a/config.json", "b")
    Path("b/journal.jsonl").write_bytes((whole := Path("a/journal.jsonl").read_bytes())[: len(whole) // 3])
    assert cli(*TUNE, *RANGES[2:], *RANGES[:2], "--budget", 100, "--out", "b", "--json").json == first.json

    before = journal("a")
    more = cli(*TUNE, *RANGES, "--budget", 130, "--out", "a", "--json").json
    assert journal("a")[: len(before)] == before and 120 < more["episodes"] == len(episodes_in("a")) <= 130
    for change in (("--budget", 100), ("--budget", 130, "--weight", "time=2")):
        refused = cli(*TUNE, *RANGES, *change, "--out", "a")
        assert refused.code == 2 and "choose a new folder" in refused.err

    assert f"PYTHONPATH={tmp_path} " in Path("a/best.yaml").read_text().splitlines()[0]
    monkeypatch.chdir("b")
    checked = dynosim.evaluate(tmp_path / "a/best.yaml", episodes=1, jobs=1, out="checked", report=False)
    assert [(row["seed"], row["time"]) for row in checked.episodes] == [(0, more["candidates"][0]["time"])]


def test_a_notebook_class_on_a_cluster_with_invalid_candidates(tmp_path, skip_workers):
    from distributed import LocalCluster

    skip_workers()  # only the local ones

    class Steady(dynosim.Planner):
        def plan(self, belief, route):
            return dynosim.Command(9.0)

    # The low end of crowd.speed must not be above the high end.
    ranges = {"robot.max_speed": [1.0, 2.0], "crowd.speed.0": [1.0, 1.4], "crowd.speed.1": [1.2, 1.5]}
    scenario = LINE | {"crowd": {"speed": [1.0, 1.5]}}
    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster, pytest.warns(match="2 had invalid"):
        address = cluster.scheduler_address
        tuning = dynosim.tune(scenario, planner=Steady, ranges=ranges, budget=30, out=tmp_path / "a", cluster=address)
    assert len(tuning.candidates) == 8 and tuning.best["robot.max_speed"] == 2.0
    invalid = [row for row in tuning.candidates if row["status"] == "invalid"]
    assert {(row["values"]["crowd.speed.0"], row["values"]["crowd.speed.1"], row["episodes"]) for row in invalid} == {
        (1.4, 1.2, 0)
    }
    assert dynosim.load_scenario(load_experiment(tmp_path / "a/best.yaml").scenarios[0]).dt == 0.25


@pytest.mark.parametrize(
    ("key", "text", "kind"),
    [
        ("planners.custom.x", "0:1", "float"),
        ("planners.custom.steps", "1:5", "integer"),
        ("planners.custom.Peaked.steps", "1.0:5", "float"),
        ("robot.max_speed", "1:2", "float"),
        ("crowd.count", "1.0:8:log", "integer"),
        ("planner", "peaked:Peaked,orca", "choice"),
    ],
)
def test_the_key_decides_between_integers_and_floats(key, text, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(values):
        return [dynosim.load_scenario(LINE, {"planner": "peaked:Peaked"} | values)]

    assert fit_ranges({key: parse_range(key, text)}, load)[0][key].kind == kind


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--range planners.custom.step=1:5", "did you mean 'steps'"),
        ("--range planners.dwa.margn=0:1 --planner dwa", "did you mean 'margin'"),
        ("--range planners.dwa.margin=0:1 --planner orca", "has no effect on orca"),
        ("--range planners.dwa.margin=-1:1 --planner dwa", "greater than or equal to 0"),
        ("--range planners.dwa.samples=2.5:9 --planner dwa", "integer"),
        ("--range planner=orca,dwx", "did you mean 'dwa'"),
        ("--range name=a,b", "no effect"),
        ("--range dt=0.2:0.1", "LOW must be below HIGH"),
        ("--range dt=0:0.1:log", "above 0"),
        ("--range dt=0.1:inf", "finite numbers"),
        ("--range dt=0.1:0.2:0.05", "KEY=LOW:HIGH:log"),
        ("--range planners.custom.x=0,1:0,5", "with a point"),
        ("--range dt=0.1", "two or more"),
        ("--range dt", "KEY=LOW:HIGH"),
        ("--range dt=0.1:0.2 --range dt=0.2:0.3", "given twice"),
        ("--range dt=0.1:0.2 --weight failures=1", "did you mean 'failure'"),
        ("--range dt=0.1:0.2 --weight time=-1", "from 0"),
        ("--range dt=0.1:0.2 --budget 3", "at least 4"),
        ("--range dt=0.1:0.2 --set robot=null", "no robot"),
    ],
)
def test_bad_input_gets_one_error_before_any_work(cli, arguments, message):
    done = cli(*TUNE, "--budget", 20, "--out", "a", *arguments.split())
    assert (done.code, done.err.count("error:")) == (2, 1) and message in done.err
    assert not Path("a").exists()


def test_there_is_no_best_if_nothing_runs(cli, skip_workers):
    skip_workers()
    done = cli(*TUNE, *RANGES[:2], "--set", "planners.custom.mode=broken", "--budget", 4, "--out", "a")
    assert done.code == 2 and "oops" in done.err and not Path("a/best.yaml").exists()


def test_the_sample_opens():
    tuning = dynosim.Tuning.load(SAMPLE)
    assert load_experiment(SAMPLE / "best.yaml").variants[0].settings == tuning.best
    assert "0 (best, defaults)" in repr(tuning)
