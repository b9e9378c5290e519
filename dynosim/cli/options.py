"""Arguments and options that several commands share, and their parsers."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dynosim.core.errors import InputError

if TYPE_CHECKING:
    from dynosim.sim.scenarios.scenario import Scenario as LoadedScenario

Scenario = Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in name or a YAML file.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key, as in crowd.count=15."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]
Force = Annotated[bool, typer.Option("--force", help="Replace output files that already exist.")]

Suite = Annotated[str | None, typer.Option(metavar="NAME", help="Run a suite's scenarios, such as 'field-2'.")]
FirstSeed = Annotated[int, typer.Option("--seed", help="The first episode's seed; the others count up from it.")]
Jobs = Annotated[int | None, typer.Option(help="Worker processes.  [default: one per core]")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")]
Timeout = Annotated[float, typer.Option(metavar="SECONDS", help="Give up on an episode whose tick takes longer.")]
Planner = Annotated[str | None, typer.Option(help="A planner's name, a policy's .onnx file, or module:Class.")]
Prior = Annotated[str | None, typer.Option(help="A motion prior's name, a trained model, or module:Class.")]
FrameRate = Annotated[float | None, typer.Option(help="Frames per second, for files that do not state it.")]
Flow = Annotated[Path | None, typer.Option("--flow", metavar="MAP", help="A flow map to plan with.")]
Headless = Annotated[bool, typer.Option("--headless", help="Never open a window.")]
Video = Annotated[Path | None, typer.Option(metavar="F", help="Write a video: .mp4 or .gif.")]
Size = Annotated[str | None, typer.Option(metavar="WxH", help="The window and video size, in pixels.")]
Columns = Annotated[str | None, typer.Option(metavar="A,B,...", help="The file's columns, as in time,id,x[mm],y[mm].")]
SkipBadRows = Annotated[bool, typer.Option("--skip-bad-rows", help="Leave out incomplete or conflicting rows.")]
FloorPlan = Annotated[str | None, typer.Option("--map", metavar="PLAN", help="A map or a scenario with the walls.")]
Trace = Annotated[Path | None, typer.Option(metavar="T.csv", help="Write the episode table.")]
Record = Annotated[Path | None, typer.Option(metavar="F", help="Record the episode, for 'dynosim replay'.")]
Picture = Annotated[Path, typer.Option(metavar="F.png", help="Where to save the picture.")]


def drop_unset(**options: Any) -> dict[str, Any]:
    """The options that the user set. The library's defaults apply to the others."""
    return {name: value for name, value in options.items() if value is not None}


def scenario_changes(
    overrides: list[str] | None, planner: str | None = None, prior: str | None = None, flow: Path | None = None
) -> dict[str, Any]:
    """The scenario keys set by --set, --planner, --prior and --flow."""
    from dynosim.sim.scenarios.loading import parse_overrides

    changes = parse_overrides(overrides or ()) | drop_unset(planner=planner, prior=prior)
    return changes | ({"flow.map": str(flow)} if flow else {})


def warn_of_idle_changes(loaded: "LoadedScenario", changes: dict[str, Any]) -> None:
    """Warn of the keys that have no effect, from the command line or from the scenario's file."""
    from dynosim.planners.registry import warn_of_idle_settings
    from dynosim.sim.scenarios.loading import dotted
    from dynosim.sim.scenarios.unused_keys import warn_of_unused_keys

    warn_of_idle_settings(changes, [loaded.planner])
    warn_of_unused_keys([loaded], dotted(changes))


def parse_numbers(text: str, flag: str, form: str) -> list[float]:
    try:
        numbers = [float(part) for part in text.strip("()[] ").split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(form.split(",")) or not all(map(math.isfinite, numbers)):
        raise InputError(f"{flag} {text}: write {form}, as numbers with a comma between")
    return numbers


def parse_size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    width, _, height = text.lower().partition("x")
    if not (width.isdecimal() and height.isdecimal() and 640 <= int(width) <= 8192 and 420 <= int(height) <= 8192):
        raise InputError(f"--size {text}: write WxH, from 640x420 to 8192x8192")
    return int(width), int(height)


def check_distinct_paths(outputs: Sequence[Path | None], inputs: Iterable[Path] = ()) -> None:
    """Refuse to write two outputs to one file, or an output over an input, even with --force."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path}: this command already reads or writes that file; choose another name")
        taken.add(path.resolve())
