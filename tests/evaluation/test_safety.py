"""How evaluations, datasets and `check` handle `planners.safety`."""

import csv
import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import dynosim
from dynosim import Command, Evaluation, InputError, check, evaluate, generate
from dynosim.jobs.processes import LocalPool

DASH = {"name": "dash", "perception": "oracle", "prior": "cvm", "planner": "straight", "robot": {"goal": [2, 0]}}
CRUISE = f"{__name__}:Cruise"


class Cruise(dynosim.Planner):
    def plan(self, belief, route):
        return Command(1.0)


class Broken(dynosim.Planner):
    pass


def run(folder, scenarios=DASH, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dynosim.DynosimWarning)
        return evaluate(scenarios, out=folder, **{"episodes": 1, "jobs": 1, "report": False} | options)


def remove_safety(folder):
    """Makes a folder as release 0.2.0 wrote it, without the scenario key or the column."""
    decoder = json.JSONDecoder(object_hook=lambda block: {key: block[key] for key in block if key != "safety"})
    config, journal = folder / "config.json", folder / "journal.jsonl"
    config.write_text(json.dumps(decoder.decode(config.read_text())))
    journal.write_text("".join(json.dumps(decoder.decode(line)) + "\n" for line in journal.read_text().splitlines()))


def test_every_table_shows_which_rows_had_the_safety_stages(cli, write):
    write("dash.yaml", json.dumps(DASH))
    command = ("evaluate", "dash.yaml", "--planner", "straight", "--planner", CRUISE, "--episodes", 1, "--out", "r")
    done = cli(*command, "--jobs", 1)
    header, *lines = done.out.splitlines()
    assert "Safety stages" in header and [line.split()[3] for line in lines[:2]] == ["on", "off"]
    assert done.err.count("--set planners.safety=true") == 1
    assert [row["safety"] for row in cli(*command, "--jobs", 1, "--json").json] == [True, False]
    with Path("r/episodes.csv").open() as file:
        assert [row["safety"] for row in csv.DictReader(file)] == ["True", "False"]
    for name, cell in {"summary.md": "| {} |", "summary.tex": "& {} &", "report.html": ">{}<"}.items():
        text = Path("r", name).read_text()
        assert text.index(cell.format("Safety stages")) < text.index(cell.format("on")) < text.index(cell.format("off"))
    (comparison,) = Evaluation.load("r").comparisons
    assert (comparison["first_safety"], comparison["second_safety"]) == (True, False)


def test_an_episode_that_ends_in_an_error_has_the_column_too(tmp_path):
    (row,) = run(tmp_path, planners=[Broken], overrides={"planners.safety": True}).episodes
    assert (row["outcome"], row["safety"]) == ("error", True)


def warnings_before_the_work(monkeypatch, folder, scenarios, **options):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(LocalPool, "map", interrupt)
    with warnings.catch_warnings(record=True) as caught, pytest.raises(KeyboardInterrupt):
        warnings.simplefilter("always")
        evaluate(scenarios, out=folder, episodes=1, **options)
    return sum("--set planners.safety=true" in str(warning.message) for warning in caught)


BOTH = {"planners": ["straight", CRUISE]}


@pytest.mark.parametrize(
    ("scenarios", "options", "count"),
    [
        ([DASH, DASH | {"name": "other"}], BOTH | {"vary": {"robot.radius": [0.2, 0.3]}}, 1),
        (DASH, {"vary": {"planner": ["sfm", CRUISE]}}, 1),
        (DASH, {"variants": [{"label": "a"}, {"label": "b", "planner": CRUISE}]}, 1),
        (DASH, BOTH | {"overrides": {"planners.safety": True}}, 0),
        (DASH, BOTH | {"overrides": {"planners.safety": False}}, 0),
        (DASH, BOTH | {"vary": {"planners.safety": [True, False]}}, 0),
        (DASH, {"variants": [{"label": "a"}, {"label": "b", "settings": {"planners.safety": False}}]}, 0),
        ([DASH, DASH | {"name": "other", "planner": CRUISE}], {}, 0),
        ({"time_limit": 1}, BOTH, 0),
    ],
)
def test_rows_that_differ_in_safety_by_accident_warn_once(monkeypatch, tmp_path, scenarios, options, count):
    assert warnings_before_the_work(monkeypatch, tmp_path, scenarios, **options) == count


def test_rows_that_the_folder_already_holds_count_for_the_warning(monkeypatch, tmp_path):
    run(tmp_path)
    assert warnings_before_the_work(monkeypatch, tmp_path, DASH, planners=[CRUISE]) == 1


def test_results_without_the_key_open_and_resume(tmp_path):
    run(tmp_path, **BOTH)
    remove_safety(tmp_path)
    journal = (tmp_path / "journal.jsonl").read_text()
    assert [row["safety"] for row in Evaluation.load(tmp_path).summary] == [True, False]
    with pytest.raises(InputError, match=r"planners\.safety was null, and is now true"):
        run(tmp_path, overrides={"planners.safety": True}, **BOTH)
    assert [row["safety"] for row in run(tmp_path, episodes=2, **BOTH).episodes] == [True, True, False, False]
    assert (tmp_path / "journal.jsonl").read_text().startswith(journal)


def test_a_dataset_without_the_key_resumes(tmp_path):
    generate(DASH, out=tmp_path, episodes=1, jobs=1)
    remove_safety(tmp_path)
    with pytest.raises(InputError, match=r"planners\.safety was null, and is now false"):
        generate(DASH | {"planners": {"safety": False}}, out=tmp_path, episodes=2, jobs=1)
    assert generate(DASH, out=tmp_path, episodes=2, jobs=1)["episodes"] == 2


def test_the_first_release_had_no_safety_stages():
    sample = Path(__file__).parent.parent / "samples/results-v1"
    assert [row["safety"] for row in Evaluation.load(sample).summary] == [False, False]


@pytest.mark.parametrize(("flags", "shown"), [((), "on"), (("--set", "planners.safety=false"), "off")])
def test_the_summary_of_run_shows_the_safety_stages(cli, write, flags, shown):
    lines = cli("run", write("dash.yaml", json.dumps(DASH)), "--headless", *flags).out.splitlines()
    assert ["safety", "stages", shown] in map(str.split, lines)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({}, True),
        ({"planners": {}}, True),
        ({"planners.safety": False}, False),
        ({"planners": {"safety": False}}, False),
    ],
)
def test_check_turns_safety_on_unless_it_is_overridden(overrides, expected):
    seen = set()

    @dataclass(frozen=True)
    class Observer(Cruise):
        def plan(self, belief, route):
            seen.add(self.context.settings.safety)
            return Command(1.0)

    assert all(finding.passed for finding in check(Observer, overrides)) and seen == {expected}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (lambda: Command(100 + np.random.default_rng().random()), "commands differed"),
        (lambda: Command(np.inf), "not finite"),
        (lambda: Command(1.0, 0.0, np.nan), "not finite"),
    ],
)
def test_check_finds_faults_that_the_safety_stages_would_clip_away(command, message):
    class Faulty(dynosim.Planner):
        def plan(self, belief, route):
            return command()

    last = check(Faulty)[-1]
    assert not last.passed and message in last.message
