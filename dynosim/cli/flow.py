"""`dynosim flow`."""

from pathlib import Path
from typing import Annotated

import typer

import dynosim
from dynosim.cli import options, output
from dynosim.core.errors import InputError

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Fit, score, plot and convert maps of dynamics.")

_Map = Annotated[Path, typer.Argument(metavar="MAP", help="A flow map (.npz), or a CLiFF map (.xml or .csv).")]


@app.command()
def fit(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Trajectory files, each one batch, in order.")],
    out: Annotated[Path, typer.Option(metavar="MAP", help="Where to save the map.")],
    start: Annotated[Path | None, typer.Option("--from", metavar="MAP", help="Continue this map.")] = None,
    method: Annotated[
        str | None, typer.Option(help="blend, rheos, online, history, interval, histogram or stef.  [default: blend]")
    ] = None,
    cell: Annotated[float | None, typer.Option(metavar="METRES", help="The side of a cell.  [default: 1]")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Any other setting, as in order=mean-shift.")
    ] = None,
    frame_rate: options.FrameRate = None,
    columns: options.Columns = None,
    skip_bad_rows: options.SkipBadRows = False,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Learn how people flow from recorded tracks."""
    from dynosim.core.clock import working_time
    from dynosim.flow.storage import check_path
    from dynosim.formats.tables.table import Hints
    from dynosim.formats.tracks.streaming import read_samples

    options.check_distinct_paths([out], files)
    # The same map as --from and --out is updated in place. An .npz file keeps all of its earlier data.
    overwrite = force or (start is not None and start.resolve() == out.resolve() and out.suffix == ".npz")
    check_path(out, overwrite=overwrite)
    settings = {key.removeprefix("flow."): value for key, value in options.scenario_changes(overrides).items()}
    settings |= options.drop_unset(method=method, cell=cell)
    flow = dynosim.FlowMap(**settings) if start is None else dynosim.FlowMap.load(start)
    if changed := [key for key, value in settings.items() if getattr(flow.model, key, None) != value]:
        stored = getattr(flow.model, changed[0], "unset")
        raise InputError(f"{start}: has {changed[0]} {stored}, which cannot be changed; leave that setting out")
    seconds = 0.0
    with output.stdout_to_stderr():
        for path in output.with_progress(files):
            flow.begin_batch()
            for samples in read_samples(path, Hints(frame_rate, columns, skip_bad_rows)):
                started = working_time()
                flow.add(samples.positions, samples.velocities, samples.times)
                seconds += working_time() - started
            started = working_time()
            flow.refit()
            seconds += working_time() - started
        flow.save(out, overwrite=overwrite)
    summary = {"method": flow.model.method, "cells": len(flow), "observations": flow.observations, "seconds": seconds}
    output.print_values(summary, as_json=json)


@app.command()
def score(
    map_path: _Map,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A trajectory file that the map has not seen.")],
    out: Annotated[Path | None, typer.Option(metavar="D.csv", help="Write the density of each row.")] = None,
    frame_rate: options.FrameRate = None,
    columns: options.Columns = None,
    skip_bad_rows: options.SkipBadRows = False,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Score a map on recorded tracks."""
    from dynosim.flow.scoring import score_file
    from dynosim.formats.tables.table import Hints

    options.check_distinct_paths([out], [map_path, file])
    with output.stdout_to_stderr():
        hints = Hints(frame_rate, columns, skip_bad_rows)
        scores = score_file(dynosim.FlowMap.load(map_path), file, hints, out=out, overwrite=force)
    output.print_values(scores, as_json=json)


@app.command()
def plot(
    map_path: _Map,
    out: options.Picture,
    floor_plan: options.FloorPlan = None,
    cell: Annotated[
        str | None, typer.Option("--cell", "--at", metavar="X,Y", help="Draw the density here too.")
    ] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Draw a map's arrows, coloured by heading."""
    from dynosim.sim.assets import floor_plan_named
    from dynosim.viewer.plots.figures import check_figure_path, save_figure
    from dynosim.viewer.plots.maps import plot_flow

    check_figure_path(out, overwrite=force)
    flow, point = dynosim.FlowMap.load(map_path), options.parse_numbers(cell, "--cell", "X,Y") if cell else None
    with output.stdout_to_stderr():
        save_figure(plot_flow(flow, floor_plan_named(floor_plan), map_path.name, point), out, overwrite=force)
    output.print_values({"cells": len(flow), "out": str(out)}, as_json=json)


@app.command()
def convert(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A flow map or a CLiFF map.")],
    target: Annotated[Path, typer.Argument(metavar="OUT", help="Its ending chooses the format: .npz, .xml or .csv.")],
    layout: Annotated[str, typer.Option(help="The CSV layout: online has 10 columns, and lhmp 11.")] = "online",
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Convert to and from the CLiFF formats of the ROS tools."""
    options.check_distinct_paths([target], [source])
    flow = dynosim.FlowMap.load(source)
    with output.stdout_to_stderr():
        flow.save(target, layout=layout, overwrite=force)
    output.print_values({"cells": len(flow), "out": str(target)}, as_json=json)
