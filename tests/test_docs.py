import re
import shlex
import shutil
from pathlib import Path

import pytest
import yaml

from dynosim import Scenario, load_scenario
from dynosim.evaluation.experiment import Experiment, build_conditions

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_scenarios_load(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", text):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(errors="replace"), re.MULTILINE)
        assert not anchor or anchor in [heading.lower().replace(" ", "-") for heading in headings]
    for block in re.findall(r"```yaml\n(.*?)```", text, re.DOTALL):
        if "variants:" in block:
            experiment = Experiment.model_validate(yaml.safe_load(block))
            build_conditions(experiment.scenarios, experiment.variants, (), (), experiment.settings, experiment.vary)
        else:
            load_scenario(yaml.safe_load(block))


# Where each block's keys are listed: the page, the heading, and optionally a marker. Without a marker, the keys are in
# the first column of the section's tables. With one, they are anywhere in the rows or paragraphs that contain it.
TRIPS = ["crowd.people", "crowd.routes", "crowd.sources"]
WAYPOINTS = [f"{trip}.waypoints" for trip in TRIPS]
PLACES = ["robot.start", "robot.goal", "crowd.sinks.at", *(f"{trip}.start" for trip in TRIPS), *WAYPOINTS]
PLACES += [f"{waypoint}.any_of" for waypoint in WAYPOINTS]
KEY_LISTS = [
    ([""], "scenarios", "Top level", None),
    (["world"], "scenarios", "`world`", None),
    (PLACES, "scenarios", "Scenarios", "A **place** is"),
    (["world.doors"], "buildings", "Doors", None),
    (["robot"], "robots", "Robots", None),
    (["other_robots"], "robots", "Several robots", None),
    (["robot"], "robots", "The body", None),
    (["crowd"], "crowds", "Crowds", None),
    (["crowd"], "crowds", "Crowd models", "| `replay` |"),
    (["crowd"], "crowds", "Crowd models", "| `learned` |"),
    (TRIPS, "crowds", "Crowds", "A **trip** has"),
    (WAYPOINTS, "crowds", "Crowds", "| `wait` |"),
    (WAYPOINTS, "crowds", "Crowds", "| `queue` |"),
    (WAYPOINTS, "crowds", "Crowds", "| `opposite` |"),
    (WAYPOINTS, "crowds", "Seats and free places", None),
    (["crowd.routes", "crowd.sources"], "crowds", "Crowds", "| `routes` |"),
    *(([f"crowd.{name}"], "crowds", "Crowds", f"| `{name}` |") for name in ("people", "sources", "sinks")),
    *(([f"crowd.{name}"], "crowds", "Crowd models", f"| `{name}` |") for name in ("hsfm", "orca")),
    (["crowd.traits"], "crowds", "How people differ", "| `"),
    (["crowd.calibrated"], "calibration", "The model", "| `"),
    (["crowd.calibrated"], "calibration", "Meeting the robot", None),
    (["sensors"], "sensors", "Sensors", None),
    (["sensors"], "sensors", "The ideal detector", None),
    (["sensors.noise"], "sensors", "Sensors", "| `noise` |"),
    (["sensors.lidar"], "sensors", "The lidar", None),
    (["sensors.odometry"], "sensors", "Odometry", None),
    (["sensors.objects"], "scene-graphs", "A detector that errs", None),
    *(
        ([block], "scene-graphs", "In a scenario", f"| `{block}` |")
        for block in ("sensors.objects", "world.objects", "world.events", "robot.tasks")
    ),
    (["world.events.add"], "scene-graphs", "In a scenario", "| `world.objects` |"),
    (["world.rooms"], "scene-graphs", "In a scenario", "| `world.rooms` |"),
    (["tracker"], "tracking", "Tracking", None),
    (["tracker.mapping"], "mapping", "Mapping and localising", None),
    (["obstacles"], "obstacles", "The obstacle layer", None),
    (["flow"], "flow", "Methods", None),
    (["flow"], "flow", "In the loop", None),
    (["planners.route"], "flow", "Routes", "`planners.route`"),
    (["planners.mpc", "planners.mppi"], "planners", "`mpc`", "`"),
    *(([f"planners.{name}"], "planners", "Baselines", f"| `{name}` |") for name in ("mppi", "dwa", "orca", "sfm")),
]


def listed_keys(page, heading, marker):
    text = re.sub(r"```.*?```", "", (ROOT / f"docs/{page}.md").read_text(), flags=re.DOTALL)
    section = re.search(rf"^#+ {re.escape(heading)}\n(.*?)(?=^#|\Z)", text, re.DOTALL | re.MULTILINE)
    assert section, f"docs/{page}.md has no heading '{heading}'; update KEY_LISTS"
    if marker is None:
        parts = re.findall(r"^\|([^|]*)\|", section[1], re.MULTILINE)
    else:
        parts = [part for part in re.split(r"\n(?=[\n|-])", section[1]) if marker in part]
    spans = [span for part in parts for span in re.findall(r"`([^`]+)`", part)]
    return {*spans, *(key for span in spans for key in re.findall(r"(\w+):", span))}


def key_paths(node, definitions, path=""):
    """The dotted path of every key that holds a value. A block is documented if its keys are."""
    node = definitions[node["$ref"].rpartition("/")[2]] if "$ref" in node else node
    paths = set()
    for inner in (*node.get("anyOf", ()), node.get("items"), node.get("additionalProperties")):
        paths |= key_paths(inner, definitions, path) if isinstance(inner, dict) else set()
    for key, inner in node.get("properties", {}).items():
        inner_path = f"{path}.{key}".lstrip(".")
        paths |= key_paths(inner, definitions, inner_path) or {inner_path}
    return paths


def undocumented_keys(schema):
    """A key is documented by its full dotted name on any page, or by its own name in its block's list."""
    manual = "".join(page.read_text() for page in PAGES if page.name != "api.md")
    documented = set(re.findall(r"`(?:--set )?(\w+(?:\.\w+)+)[`:=]", manual))
    for blocks, *location in KEY_LISTS:
        documented |= {f"{block}.{key}".lstrip(".") for key in listed_keys(*location) for block in blocks}
    # Another robot has the keys of `robot` and of `sensors`.
    paths = key_paths(schema, schema["$defs"]) - documented
    shared = {re.sub(r"^other_robots\.(sensors)?", lambda found: found[1] or "robot.", path) for path in paths}
    return sorted(shared - documented)


def test_every_scenario_key_is_documented():
    assert undocumented_keys(Scenario.model_json_schema()) == []


@pytest.mark.parametrize(
    ("model", "path"),
    [
        ("RobotSettings", "robot.range"),
        ("CrowdSettings", "crowd.horizon"),
        ("DwaSettings", "planners.dwa.strength"),
        ("LidarSettings", "sensors.lidar.latency"),
        (None, "margin"),
    ],
)
def test_a_new_key_is_not_documented_by_the_same_word_in_another_block(model, path):
    schema = Scenario.model_json_schema()
    before = undocumented_keys(schema)
    (schema["$defs"][model] if model else schema)["properties"][path.rpartition(".")[2]] = {"type": "number"}
    assert undocumented_keys(schema) == sorted([*before, path])


# The commands are run as written, but on a small scale. Training has its own tests, and is replaced by a stub.
SMALLER = {
    r"--episodes \d+": "--episodes 2 --jobs 1 --set time_limit=5",
    r"--budget \d+": "--budget 4 --jobs 1 --set time_limit=5",
}


def train_nothing(data, *, model, out, **_):
    assert all(path.exists() for path in data)
    shutil.copy(ROOT / f"dynosim/forecasting/weights/{model}.onnx", out)
    return {"model": model}


@pytest.mark.parametrize("page", [page for page in PAGES if "```sh" in page.read_text()], ids=lambda page: page.name)
def test_the_documented_commands_work(cli, monkeypatch, page):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.setattr("dynosim.training.train.train", train_nothing)
    commands = re.findall(
        r"^dynosim .*", "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)), re.MULTILINE
    )
    assert commands
    for name, text in re.findall(r"```yaml\n# (\S+\.yaml)\n(.*?)```", page.read_text(), re.DOTALL):
        Path(name).write_text(text)
    for command in commands:
        for pattern, smaller in SMALLER.items():
            command = re.sub(pattern, smaller, command)
        brief = ["--set", "time_limit=5"] if command.startswith("dynosim run") and "time_limit" not in command else []
        done = cli(*shlex.split(command, comments=True)[1:], *brief)
        assert done.code == 0, done.err
