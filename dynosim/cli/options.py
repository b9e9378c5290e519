"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Scenario = Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in name or a YAML file.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a scenario key, as in crowd.count=15."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]
Force = Annotated[bool, typer.Option("--force", help="Replace output files that already exist.")]

FirstSeed = Annotated[int, typer.Option("--seed", help="The first episode's seed; the others count up from it.")]
Jobs = Annotated[int | None, typer.Option(help="Worker processes.  [default: one per core]")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")]
Timeout = Annotated[float, typer.Option(metavar="SECONDS", help="Give up on an episode whose tick takes longer.")]
Planner = Annotated[str | None, typer.Option(help="A planner's name, or module:Class.")]
Prior = Annotated[str | None, typer.Option(help="A motion prior's name, a trained model, or module:Class.")]
FrameRate = Annotated[float | None, typer.Option(help="Frames per second, where a file does not say.")]
Flow = Annotated[Path | None, typer.Option("--flow", metavar="MAP", help="A flow map to plan with.")]
Headless = Annotated[bool, typer.Option("--headless", help="Never open a window.")]
Video = Annotated[Path | None, typer.Option(metavar="F", help="Write a video: .mp4 or .gif.")]
Size = Annotated[str | None, typer.Option(metavar="WxH", help="Of the window and the video, in pixels.")]
Columns = Annotated[str | None, typer.Option(metavar="A,B,...", help="The file's columns, as in time,id,x[mm],y[mm].")]
SkipBadRows = Annotated[bool, typer.Option("--skip-bad-rows", help="Leave out incomplete or conflicting rows.")]
