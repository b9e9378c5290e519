"""`best.yaml`: the experiment that runs a search's best settings on the reporting seeds."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from dynosim.evaluation.evaluate import SUITE_EPISODES, save_scenario
from dynosim.evaluation.experiment import as_json_data
from dynosim.formats.files import write_text
from dynosim.jobs.shipping import local_folder
from dynosim.sim.scenarios.loading import ScenarioLike, built_in_scenarios, in_suites, is_file_setting, load_scenario

BEST_FILE = "best.yaml"


def write_best(out: Path, sources: Sequence[ScenarioLike], shared: Mapping[str, Any], best: Mapping[str, Any]) -> None:
    """`shared` holds the keys that were set for all candidates. Paths are absolute, so the file can be copied."""
    changes = {
        key: str(Path(value).expanduser().absolute()) if is_file_setting(key, value) else value
        for key, value in as_json_data({**shared, **best}).items()
    }
    plugins = {name for source in sources for name in load_scenario(source, changes).plugins if ":" in name}
    variant = {"label": "tuned", **{key: changes.pop(key) for key in ("planner", "prior") if key in changes}}
    variant["settings"] = {key: changes.pop(key) for key in best if key in changes}
    experiment = {"version": 1, "scenarios": [_source_name(source, out) for source in sources]}
    experiment |= {"episodes": SUITE_EPISODES, "seed": 0, "settings": changes, "variants": [variant]}
    # An experiment file cannot add to the import path, since it could then run any code that came with it.
    folders = sorted({str(folder) for name in plugins if (folder := local_folder(name.partition(":")[0]))})
    path = f"PYTHONPATH={shlex.quote(':'.join(folders))} " if folders else ""
    comment = " ".join(f"# {path}dynosim evaluate {shlex.quote(str(out.absolute() / BEST_FILE))} --out DIR".split("\n"))
    write_text(out / BEST_FILE, f"{comment}\n{yaml.safe_dump(experiment, sort_keys=False)}", overwrite=True)


def _source_name(source: ScenarioLike, out: Path) -> str:
    if isinstance(source, str) and source in built_in_scenarios() | in_suites():
        return source
    path = source if isinstance(source, str | Path) else save_scenario(load_scenario(source), out, resolved=False)
    return str(Path(path).absolute())
