"""`dynosim calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from dynosim.cli import options, output
from dynosim.core.errors import InputError


def calibrate(
    tracks: Annotated[list[Path], typer.Argument(metavar="TRACKS...", help="Trajectory files of one place.")],
    out: Annotated[Path, typer.Option(metavar="F.yaml", help="Where to save the fitted crowd, as a scenario.")],
    plot: Annotated[
        Path | None, typer.Option(metavar="F.png", help="Where to draw the distributions.  [default: beside --out]")
    ] = None,
    floor_plan: Annotated[
        str | None, typer.Option("--map", metavar="PLAN", help="A map or a scenario with the recording's walls.")
    ] = None,
    rounds: Annotated[int, typer.Option(min=0, max=1000, help="Of the search; each tries 16 settings.")] = 16,
    frame_rate: options.FrameRate = None,
    columns: options.Columns = None,
    skip_bad_rows: options.SkipBadRows = False,
    seed: Annotated[int, typer.Option(help="Picks the clips and the settings that are tried.")] = 0,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Fit the calibrated crowd to recorded people."""
    from dynosim.formats.files import check_writable, write_text
    from dynosim.formats.tables.hints import Hints
    from dynosim.sim.assets import floor_plan_named
    from dynosim.training.calibration import report
    from dynosim.training.calibration.calibrate import calibrate as fit
    from dynosim.training.calibration.measures import MEASURES
    from dynosim.viewer.plots.distributions import plot_distributions
    from dynosim.viewer.plots.figures import check_figure_path, save_figure

    if out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"--out {out}: the crowd is saved as a scenario, so end its name in .yaml")
    plot = plot or out.with_suffix(".png")
    output.check_distinct([out, plot], [*tracks, *([Path(floor_plan)] if floor_plan else [])])
    check_writable(out, overwrite=force)
    check_figure_path(plot, overwrite=force)
    with output.working():
        hints = Hints(frame_rate, columns, skip_bad_rows)
        result = fit(tracks, hints, floor_plan_named(floor_plan), rounds, seed, output.progress)
        walkers = len(result.samples["real"]["ade"])
        basis = f"{walkers} walkers " + ("left out of the fit" if result.is_held_out else "that were also fitted to")
        labels = {name: f"{measure.title} ({measure.unit})" for name, measure in MEASURES.items()}
        title = f"{tracks[0].name}{' and others' if tracks[1:] else ''}: {basis}"
        write_text(out, result.as_yaml(tracks), overwrite=force)
        save_figure(plot_distributions(result.samples, labels, title), plot, overwrite=force)
    if json:
        figures = {"out": str(out), "plot": str(plot), "crowd": result.crowd, "unfitted": result.unfitted}
        counts = {"fitted_walkers": result.fitted_walkers, "compared_walkers": walkers, "held_out": result.is_held_out}
        output.print_json(figures | counts | {"people": report.summary(result.samples)})
        return
    print(f"Acted again: {basis}. Tenth percentile / median / ninetieth.\n\n{report.table(result.samples).plain()}\n")
    unfitted = ", ".join(result.unfitted) or None
    output.print_fields([("crowd", str(out)), ("figure", str(plot)), ("not in the data, so left alone", unfitted)])
