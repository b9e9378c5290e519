import csv
import json
import shutil
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import dynosim
from dynosim import DynosimWarning, Evaluation, InputError, evaluate
from dynosim.core.plugins import name_of
from dynosim.evaluation.episode_metrics import COLUMNS
from dynosim.evaluation.experiment import build_conditions, load_experiment, parse_vary
from dynosim.evaluation.reports import figures, statistics
from dynosim.jobs.shipping import fingerprint

SAMPLE = Path(__file__).parent.parent / "samples/results-v1"
DASH = {"name": "dash", "perception": "oracle", "prior": "cvm", "planner": "straight", "robot": {"goal": [4.25, 0]}}
SPEEDS = [1.0]


def journal(folder):
    return Path(folder, "journal.jsonl").read_text().splitlines()


def test_a_sweep_an_experiment_and_additions_share_one_folder(cli, write):
    write("lab/dash.yaml", json.dumps(DASH))
    sweep = ("lab/dash.yaml", "--vary", "robot.max_speed=0.5,1", "--episodes", 2, "--jobs", 1, "--out", "r")
    rows = cli("evaluate", *sweep, "--set", "robot.radius=0.2", "--json").json
    assert [(row["varied"], row["time"]) for row in rows] == [
        ({"robot.max_speed": 0.5}, 8),
        ({"robot.max_speed": 1}, 4),
    ]
    assert rows[1]["time_ratio"] == pytest.approx(4 / 3.95)
    table = Path("r/summary.md").read_text()
    assert r"robot.max\_speed" in table.splitlines()[0] and "robot.radius=0.2" in table
    assert Path("r/figures/dash-time-against-robot.max_speed.pdf").read_bytes().startswith(b"%PDF")

    before = journal("r")
    write(
        "lab/experiment.yaml",
        "scenarios: dash.yaml\nepisodes: 2\nvariants:\n"
        "  - {label: $quick_<b>, settings: {robot: {max_speed: 2}}}\n  - {label: slow, settings: {robot.max_speed: 1}}",
    )
    done = cli("evaluate", "lab/experiment.yaml", "--jobs", 1, "--out", "r", "--figures", "svg")
    assert journal("r")[:4] == before and len(journal("r")) == 8 and "$quick_<b>" in done.out
    assert "$quick_&lt;b&gt;" in Path("r/figures/dash-paths.svg").read_text()
    loaded = Evaluation.load("r")
    pair = next(pair for pair in loaded.comparisons if (pair["first"], pair["second"]) == ("$quick_<b>", "slow"))
    assert pair["time"] == pytest.approx(-2.0)
    assert loaded.to_pandas()["robot.max_speed"].tolist() == [2, 1, 0.5, 1]
    assert "<b>" not in loaded._repr_html_()
    with Path("r/episodes.csv").open() as file:
        assert [row["robot.max_speed"] for row in csv.DictReader(file)][4:] == ["0.5", "0.5", "1", "1"]
    axes = Figure().subplots()
    assert loaded.plot_paths(ax=axes) is axes and len(axes.lines) >= 8


def test_a_folder_of_the_first_release_opens_but_is_read_only(cli):
    shutil.copytree(SAMPLE, "old")
    with Path("old/episodes.csv").open() as file:
        times = [float(row["time"]) for row in csv.DictReader(file)]
    assert [row["time"] for row in Evaluation.load("old").episodes] == times
    command = ("evaluate", "circle-5", "--planner", "orca", "--planner", "straight", "--out", "old", "--episodes")
    for more in ([4], [2, "--set", "time_limit=3"]):
        refused = cli(*command, *more)
        assert refused.code == 2 and "dynosim 0.1.0" in refused.err
    assert cli(*command, 2).code in (0, 2)  # refused once a default has changed
    assert all(Path("old", file.name).read_bytes() == file.read_bytes() for file in SAMPLE.iterdir())


def test_version_1_of_the_experiment_file_runs(tmp_path):
    evaluation = evaluate(SAMPLE.parent / "experiment-v1.yaml", out=tmp_path / "r", jobs=1, report=False)
    variants = [("Direct", "straight"), ("Small", "sfm")]
    assert [
        (row["scenario"], (row["variant"], row["planner"]), row["varied"]["robot.max_speed"], row["seed"])
        for row in evaluation.episodes
    ] == list(product(["circle-5", "scenario-v1"], variants, [0.5, 1.0], [7, 8]))
    assert {(row["prior"], row["outcome"], row["time"]) for row in evaluation.episodes} == {("cvm", "timeout", 1)}
    scenarios = evaluation.configuration["conditions"].values()
    assert [scenario["robot"]["radius"] for scenario in scenarios] == [0.3, 0.3, 0.2, 0.2, 0.35, 0.35, 0.2, 0.2]
    assert {(scenario["perception"], scenario["sensors"]["ids"]) for scenario in scenarios} == {("oracle", False)}


def test_a_class_that_no_worker_can_import_is_sent_and_its_errors_warn(tmp_path):
    class Cruise(dynosim.Planner):
        def __init__(self, share=1.0):
            self.share = share

        def plan(self, belief, route):
            return dynosim.Command(SPEEDS[0] / self.share)

    with pytest.warns(DynosimWarning, match="1 of 2 episodes .* ZeroDivisionError"):
        options = {"planners": [Cruise], "episodes": 1, "jobs": 1, "out": tmp_path / "r", "report": False}
        rows = evaluate(DASH, vary={"planners.custom.share": np.array([2.0, 0.0])}, **options).summary
    assert [(row["planner"], row["time"], row["error"]) for row in rows] == [("Cruise", 8, 0), ("Cruise", None, 1)]
    before = fingerprint(name_of(Cruise))
    SPEEDS[0] = 0.5
    assert fingerprint(name_of(Cruise)) != before
    with pytest.raises(InputError, match="different configuration"):
        evaluate(DASH, vary={"planners.custom.share": [2.0]}, **options)


def test_the_command_fails_when_every_episode_ends_in_an_error(cli, write):
    write("broken.py", "import dynosim\nclass P(dynosim.Planner): pass")
    write("dash.yaml", json.dumps(DASH))
    assert cli("evaluate", "dash.yaml", "--planner", "broken:P", "--episodes", 1, "--out", "r").code == 1


@pytest.mark.parametrize(
    ("planners", "overrides", "vary", "message"),
    [
        (["orca", "dwa"], {"planners.mpc.risk": 0.1}, {}, "no effect on dwa or orca"),
        (["orca"], {}, {"planners.custom.gain": [1, 2]}, "no effect"),
        (["orca"], {"crowd.count": 1}, {"crowd.count": [1, 2]}, "both set and varied"),
        (["orca"], {"planner": "dwa"}, {}, "sets it again"),
        (["orca", "orca"], {}, {}, "given twice"),
        (["orca", "mpc"], {"planners.mpc.risk": 0.1}, {}, None),
    ],
)
def test_unused_and_repeated_settings_warn(planners, overrides, vary, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build_conditions([DASH], (), planners, (), overrides, vary)
    assert [message in str(warning.message) for warning in caught] == ([True] if message else [])


def test_an_experiment_file_may_have_empty_blocks_and_keeps_a_goal_as_one_value(write):
    experiment = load_experiment(write("e.yaml", "scenarios:\nvariants:\nvary:\nsettings: {robot.goal: {x: 1, y: 2}}"))
    assert experiment.settings == {"robot.goal": {"x": 1, "y": 2}} and not experiment.variants


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenarios: crosing", "did you mean 'crossing'"),
        ("vary: {crowd.count: 5, 10}", "e.yaml: vary: crowd.count needs a list"),
        ("scenarios: crossing\nvariants: [{label: A, settings: {crowd.cuont: 1}}]", "variant 'A': .*cuont"),
    ],
)
def test_an_error_in_an_experiment_file_names_its_location(write, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        evaluate(write("e.yaml", text), episodes=1, out=tmp_path / "r")


def test_varied_values_keep_their_types():
    assert parse_vary(["a.b=1e-3, 2,true,mpc,[1, 2]"]) == {"a.b": [0.001, 2, True, "mpc", [1, 2]]}


def row(outcome, **values):
    labels = {"scenario": "s", "planner": "p", "prior": "q", "variant": None, "varied": {}}
    return dict.fromkeys(COLUMNS) | labels | {"outcome": outcome, "at_fault": outcome == "collision"} | values


@pytest.mark.filterwarnings("error")  # matplotlib warns when a legend leaves its axes no room
def test_a_figure_of_many_rows_keeps_its_plot(tmp_path):
    variants = [{"label": f"a planner with quite a long label, number {number}"} for number in range(40)]
    conditions = build_conditions([DASH], variants, (), (), {}, {})
    entries = [row("success", seed=0, time=1.0, path=[[0, 0], [1, 1]]) | each.labels for each in conditions.values()]
    described = {name: each.scenario.model_dump(mode="json") for name, each in conditions.items()}
    evaluation = Evaluation.of(entries, {"seed": 0, "conditions": described})
    figures.write_figures(evaluation, {"dash": None}, tmp_path, "svg")
    assert "and 16 more" in (tmp_path / "dash-success-against-time.svg").read_text()


def test_comfort_is_also_averaged_over_successes_only():
    rows = [row("collision", intrusion_time=0.1), row("success", intrusion_time=3.0)]
    (summary,) = statistics.summarise(rows, {"s / p / q": 60})
    assert (summary["intrusion_time_in_successes"], summary["intrusion_time"], summary["at_fault"]) == (3, 1.55, 0.5)


@given(st.lists(st.tuples(st.booleans(), st.floats(0, 1)), min_size=1, max_size=6))
def test_intervals_contain_their_mean_and_stay_within_bounds(episodes):
    rows = [row("success" if won else "collision", spl=share, time=20 * share) for won, share in episodes]
    (summary,) = statistics.summarise(rows, {"s / p / q": 20})
    for name, most in {"success": 1, "collision": 1, "at_fault": 1, "spl": 1, "time": 20}.items():
        low, high = summary[f"{name}_ci"] or (0, most)
        assert 0 <= low <= high <= most and (summary[name] is None or low - 1e-9 <= summary[name] <= high + 1e-9)


def test_an_episode_gives_a_data_frame_and_draws_on_the_users_axes(write):
    episode = dynosim.Episode(DASH | {"crowd": {"people": [{"start": [2, 3]}]}})
    episode.step()
    table = episode.to_pandas()
    robot = table[table.agent_type == "robot"]
    np.testing.assert_allclose(robot.x, 1.8 * robot.time)
    assert len(table) == 2 * len(robot) == 2 * round(episode.result().time / 0.1 + 1) and table.equals(
        episode.to_pandas()
    )
    axes = Figure().subplots(1, 2)[1]
    assert dynosim.plot_episode(episode, axes) is axes and "success" in axes.get_title(loc="left")
    tracks = dynosim.read_trajectories(write("t.csv", "time,id,x,y\n0,1,0,0\n1,1,1.5,0\n"))
    assert tracks.to_pandas().vx.tolist() == [1.5, 1.5]
