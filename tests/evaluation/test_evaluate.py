import csv
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from html import unescape
from pathlib import Path

import pytest

from dynosim import InputError, evaluate, generate, run
from dynosim.evaluation.reports.tables import with_short_paths
from dynosim.formats.files import atomic_path
from dynosim.jobs.processes import WorkerProcess

QUICK = ("circle-5", "--planner", "orca", "--planner", "straight")
FAULTY = """
import os, time, dynosim
from helper import SPEED

class Faulty(dynosim.Planner):
    def plan(self, belief, route):
        print("noise on standard output")
        fault = self.context.settings.custom["faults"].get(str(self.context.rng.bit_generator.seed_seq.entropy[0]))
        if fault == "raise": raise ValueError("=<b>oops</b>")
        if fault == "hang": time.sleep(1000)
        if fault == "crash": os._exit(1)
        return dynosim.Command(float("nan") if fault == "nan" else SPEED)
"""


def rows_in(folder):
    with Path(folder, "episodes.csv").open() as file:
        return [{key: value for key, value in row.items() if not key.endswith("_ms")} for row in csv.DictReader(file)]


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_results_do_not_depend_on_workers_and_run_reproduces_them(cli):
    summary = cli("evaluate", *QUICK, "--episodes", 6, "--seed", 5, "--jobs", 2, "--out", "two", "--json").json
    cli("evaluate", *QUICK, "--episodes", 3, "--seed", 5, "--jobs", 1, "--out", "one")
    cli("evaluate", *QUICK, "--episodes", 6, "--seed", 5, "--jobs", 1, "--out", "one")  # extends it
    rows = rows_in("two")
    assert rows == rows_in("one")
    assert summary[0]["success"] == sum(row["outcome"] == "success" for row in rows[:6]) / 6
    assert run("circle-5", seed=8, planner="orca").min_clearance == float(rows[3]["min_clearance"])
    assert "numba" in json.loads(Path("two/config.json").read_text())["versions"]

    report = Path("two/report.html").read_text()
    assert report.count("src='data:image/png") == report.count("src=") >= 3
    command = shlex.split(unescape(report.split("<pre>")[1].split("</pre>")[0]))
    assert cli(*command[1:], "--headless", "--json").json["outcome"] == "collision"

    refused = cli("evaluate", *QUICK, "--episodes", 6, "--seed", 5, "--set", "robot.radius=0.2", "--out", "two")
    assert (refused.code, rows_in("two")) == (2, rows)
    assert "robot.radius was 0.3" in refused.err


def test_a_faulty_planner_fails_only_its_episodes_and_names_are_escaped(cli, write):
    write("faulty.py", FAULTY)
    write("helper.py", "SPEED = 1.0")
    faults = "{'1': raise, '2': hang, '3': nan, '4': crash}"
    write(
        "s.yaml",
        f"name: =a_<i>&|\nperception: oracle\nrobot: {{goal: [2, 0]}}\nplanners: {{custom: {{faults: {faults}}}}}",
    )
    command = (
        "evaluate",
        "s.yaml",
        "--planner",
        "faulty:Faulty",
        "--episodes",
        6,
        "--timeout",
        3,
        "--out",
        "r",
        "--json",
    )
    assert cli(*command).json[0]["error"] == 4 / 6
    rows = rows_in("r")
    assert [row["error"].split(":")[0] for row in rows] == [
        "",
        "ValueError",
        "hung",
        "PlannerError",
        "crashed",
        "",
    ]
    assert rows[0]["scenario"] == "'=a_<i>&|"
    assert not any(tag in Path("r/report.html").read_text() for tag in ("<i>", "<b>"))
    assert r"=a\_\textless{}i\textgreater{}\&\textbar{}" in Path("r/summary.tex").read_text()
    write("helper.py", "SPEED = 0.5")
    assert "different configuration" in cli(*command).err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes_with_nothing_lost_or_counted_twice(cli, stop):
    arguments, journal = (
        ("evaluate", *QUICK, "--episodes", "60", "--jobs", "1", "--out", "r"),
        Path("r/journal.jsonl"),
    )
    with subprocess.Popen(
        [sys.executable, "-m", "dynosim", *arguments], preexec_fn=lambda: signal.signal(2, signal.SIG_DFL)
    ) as process:
        wait_for(lambda: journal.exists() and journal.read_text().count("\n") >= 3)
        process.send_signal(stop)
    assert process.returncode == (130 if stop == signal.SIGINT else -9)
    before = journal.read_text()
    journal.write_text(before + '["cut short')
    assert cli(*arguments).code == 0
    assert journal.read_text().startswith(before)
    assert journal.read_text().count("\n") == len({(row["planner"], row["seed"]) for row in rows_in("r")}) == 120


@pytest.mark.parametrize("command", [evaluate, generate])
def test_work_that_has_not_begun_takes_no_memory(command, tmp_path, monkeypatch):
    monkeypatch.setattr(WorkerProcess, "run", lambda *_: 1 / 0)
    scenario = {"prior": "cvm", "time_limit": 0.1}
    run(scenario)
    tracemalloc.start()
    with pytest.raises(ZeroDivisionError):
        command(scenario, out=tmp_path, episodes=200_000, jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_a_huge_grid_is_refused_before_it_is_built(tmp_path):
    for vary in ({f"planners.custom.k{n}": range(10) for n in range(30)}, {"time_limit": range(1, 10**12)}):
        with pytest.raises(InputError, match="over 10,000 rows"):
            evaluate("crossing", out=tmp_path, episodes=1, vary=vary)


def test_a_resume_removes_the_temporary_files_of_a_killed_run(tmp_path):
    writes = [atomic_path(tmp_path / name) for name in ("config.json", "summary.md")]
    for unfinished in writes:
        unfinished.__enter__().write_text("half")
    (tmp_path / ".gitignore").write_text("*")
    evaluate({"prior": "cvm", "time_limit": 0.1}, out=tmp_path, episodes=1, jobs=1, report=False)
    assert {path.name for path in tmp_path.glob(".*")} - {".lock"} == {".gitignore"}


def test_a_folder_with_other_files_is_left_alone(write, tmp_path):
    write("thesis.tex", "")
    with pytest.raises(InputError, match="other files"):
        evaluate("circle-5", episodes=1, out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_cluster_gets_the_files_and_survives_losing_a_worker(cli, write, tmp_path):
    from distributed import Client

    write(
        "here/shipped.py",
        "import dynosim\nclass P(dynosim.Planner):\n def plan(self, *_): return dynosim.Command(1.0)",
    )
    write("here/tracks.csv", "time,id,x,y\n0,1,1,2\n9,1,8,2\n")
    write("here/images/floor.pgm", b"P5 8 8 255\n" + b"\xff" * 64)
    write("here/map.yaml", f"image: {tmp_path}/here/images/floor.pgm\nresolution: 1\norigin: [-2, -4, 0]")
    write(
        "here/s.yaml",
        "world: {map: map.yaml}\nrobot: {goal: [3, 0]}\ncrowd: {tracks: tracks.csv}\nprior: cvm",
    )
    command = [
        sys.executable,
        "-m",
        "dynosim",
        "evaluate",
        "s.yaml",
        "--planner",
        "shipped:P",
        "--episodes",
        "20",
        "--out",
    ]
    subprocess.run([*command, "../local"], cwd="here", check=True)

    dask, address_file = [sys.executable, "-m", "dask"], ("--scheduler-file", "scheduler.json")
    worker = [
        *dask,
        "worker",
        *address_file,
        "--host",
        "127.0.0.1",
        "--nthreads",
        "1",
        "--no-nanny",
        "--no-dashboard",
    ]
    quiet = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    processes = [subprocess.Popen([*dask, "scheduler", *address_file, "--host", "127.0.0.1", "--port", "0", *quiet])]
    try:
        with Client(scheduler_file="scheduler.json", timeout=120) as client:
            address = client.scheduler.address
        processes.append(evaluation := subprocess.Popen([*command, "../remote", "--cluster", address], cwd="here"))
        wait_for(Path("remote/journal.jsonl").exists)
        shutil.rmtree("here/images")  # from here on, only the shipped copies exist
        for name in ("shipped.py", "tracks.csv", "map.yaml"):
            Path("here", name).unlink()
        processes.append(first := subprocess.Popen([*worker, *quiet[1:]], env=os.environ | {"TMPDIR": str(tmp_path)}))
        wait_for(lambda: Path("remote/journal.jsonl").read_text().count("\n") >= 2)
        first.kill()
        processes.append(subprocess.Popen([*worker, *quiet[1:]], env=os.environ | {"TMPDIR": str(tmp_path)}))
        assert evaluation.wait(180) == 0
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert rows_in("remote") == rows_in("local")
    assert {row["outcome"] for row in rows_in("remote")} == {"success"}


def test_failures_are_counted_by_cause_and_each_has_a_command_that_replays_it(cli):
    robot = {"start": [0, 0, 0], "goal": [3, 0], "visible": False}
    scenario = {"name": "a <b>", "planner": "straight", "prior": "cvm", "robot": robot}
    scenario["crowd"] = {"people": [{"start": [2, 0]}]}
    evaluate(scenario, out="out", episodes=2, jobs=1, vary={"time_limit": [0.3]}, report=False)
    grown = evaluate(scenario, out="out", episodes=2, jobs=1, vary={"time_limit": [5]})
    counted = [{cause: count for cause, count in row["causes"].items() if count} for row in grown.summary]
    assert counted == [{"planning": 2}, {"slow": 2}]
    assert grown.to_pandas()["cause_slow"].tolist() == [0, 2]
    assert "| slow 2 |" in Path("out/summary.md").read_text()
    report = Path("out/report.html").read_text()
    assert "<summary>planning: 2</summary>" in report and "<b>" not in report
    with Path("out/failures.csv").open() as file:
        failures = list(csv.DictReader(file))
    assert [(row["seed"], row["cause"]) for row in failures] == [(s, c) for c in ("planning", "slow") for s in "01"]
    for row in failures[1:3]:
        again = cli(*shlex.split(row["command"])[1:], "--headless", "--json").json
        assert (str(again["seed"]), again["cause"]) == (row["seed"], row["cause"])


def test_files_are_shown_without_the_folder_that_they_share():
    planners = ["mpc", "/runs/a/policy.onnx", "/runs/b/policy.onnx"]
    shown = with_short_paths([{"planner": name, "prior": "/runs/prior.onnx"} for name in planners])
    assert [row["planner"] for row in shown] == ["mpc", "a/policy.onnx", "b/policy.onnx"]
    assert {row["prior"] for row in shown} == {"prior.onnx"}
