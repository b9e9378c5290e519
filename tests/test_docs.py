import re
import shlex
import shutil
from pathlib import Path

import pytest
import yaml

from dynosim import Scenario, load_scenario
from dynosim.evaluation.experiment import Experiment, build_conditions

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def test_every_scenario_key_is_documented():
    manual = "".join(page.read_text() for page in PAGES)
    schema = Scenario.model_json_schema()
    keys = {key for block in [schema, *schema["$defs"].values()] for key in block.get("properties", ())}
    assert not {key for key in keys if not re.search(rf"[`.{{ ]{key}[`:]", manual)}


# The commands are run as written, but on a small scale. Training has its own tests, and is replaced by a stub.
SMALLER = {r"--episodes \d+": "--episodes 2 --jobs 1 --set time_limit=5"}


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
    for command in commands:
        for pattern, smaller in SMALLER.items():
            command = re.sub(pattern, smaller, command)
        brief = ["--set", "time_limit=5"] if command.startswith("dynosim run") and "time_limit" not in command else []
        done = cli(*shlex.split(command, comments=True)[1:], *brief)
        assert done.code == 0, done.err
