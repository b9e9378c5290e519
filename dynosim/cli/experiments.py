"""The commands for experiments and training: `evaluate`, `check`, `generate`, `train` and `calibrate`."""

import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from dynosim.cli import options, output
from dynosim.core.errors import InputError
from dynosim.jobs.processes import DEFAULT_TIMEOUT


def evaluate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or one to resume or add to.")],
    scenarios: Annotated[
        list[str] | None,
        typer.Argument(metavar="SCENARIO...", help="Built-in names, YAML files, or an experiment file."),
    ] = None,
    episodes: Annotated[int | None, typer.Option(help="The number of seeds for each row.")] = None,
    suite: options.Suite = None,
    planner: Annotated[
        list[str] | None, typer.Option(help="A name, a policy's .onnx file or module:Class. Repeat to compare.")
    ] = None,
    prior: Annotated[
        list[str] | None, typer.Option(help="A name, model file or module:Class. Repeat to compare.")
    ] = None,
    flow: options.Flow = None,
    overrides: options.Overrides = None,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B,C", help="A row for each value. Repeat for a grid.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(help="The first episode's seed; the others count up.  [default: 0]")
    ] = None,
    figures: Annotated[str, typer.Option(metavar="pdf|svg", help="The format of the figures.")] = "pdf",
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = DEFAULT_TIMEOUT,
    json: options.Json = False,
) -> None:
    """Compare planners, priors and settings on the same seeds, and write tables, figures and a report."""
    from dynosim.evaluation.evaluate import evaluate
    from dynosim.evaluation.experiment import parse_vary
    from dynosim.evaluation.reports.tables import headline_table

    with output.stdout_to_stderr(), output.exit_on_interrupt():
        evaluation = evaluate(
            scenarios or (),
            out=out,
            episodes=episodes,
            planners=planner or (),
            priors=prior or (),
            overrides=options.scenario_changes(overrides, flow=flow),
            vary=parse_vary(vary or ()),
            suite=suite,
            seed=seed,
            figures=figures,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=True,
        )
    if json:
        output.print_json(evaluation.summary)
    else:
        print(headline_table(evaluation.summary).plain())
    if (report := out / "report.html").exists():  # no report is written into the folder of another release
        output.note(f"the report is {report}")
    if (failures := out / "failures.csv").exists() and any(row["cause"] for row in evaluation.episodes):
        output.note(f"{failures} has the command that replays each failure; add --record F, then 'dynosim explain F'")
    if all(row["error"] for row in evaluation.episodes):
        output.note("error: every episode ended in an error; 'dynosim check module:Class' shows where")
        raise typer.Exit(1)


def check(
    plugin: Annotated[str, typer.Argument(metavar="module:Class", help="A planner, prior, estimator or crowd model.")],
    overrides: options.Overrides = None,
    json: options.Json = False,
) -> None:
    """Test a plug-in class and report its faults. Exits with 1 if there are any."""
    from dynosim.evaluation.checking import check

    with output.stdout_to_stderr():
        findings = check(plugin, options.scenario_changes(overrides))
    if json:
        output.print_json([asdict(finding) for finding in findings])
    for finding in () if json else findings:
        message = textwrap.indent(finding.message, " " * 8).lstrip()
        print(f"{'ok' if finding.passed else 'FAILED':<8}{finding.trial}: {message}")
    if not all(finding.passed for finding in findings):
        raise typer.Exit(1)


def generate(
    scenario: options.Scenario,
    episodes: Annotated[int, typer.Option(help="The number of episodes.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or one to resume.")],
    planner: options.Planner = None,
    prior: options.Prior = None,
    overrides: options.Overrides = None,
    seed: options.FirstSeed = 0,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = DEFAULT_TIMEOUT,
    json: options.Json = False,
) -> None:
    """Write a dataset of simulated episodes, with their sensor logs and the robot's tracks."""
    from dynosim.sim.scenarios.loading import load_scenario
    from dynosim.training.generate import generate

    changes = options.scenario_changes(overrides, planner, prior)
    options.warn_of_idle_changes(loaded := load_scenario(scenario, changes), changes)
    with output.stdout_to_stderr(), output.exit_on_interrupt():
        manifest = generate(
            loaded, out=out, episodes=episodes, seed=seed, jobs=jobs, cluster=cluster, timeout=timeout, progress=True
        )
    splits = {name: len(members) for name, members in manifest["splits"].items()}
    if json:
        counts = {"episodes": manifest["episodes"], "rows": manifest["rows"]}
        output.print_json(counts | {"splits": splits, "errors": len(manifest["errors"])})
    else:
        shares = ", ".join(f"{count} {name}" for name, count in splits.items())
        output.print_fields([("episodes", f"{manifest['episodes']} ({shares})"), ("rows", f"{manifest['rows']:,}")])


def train(
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="Generated datasets or trajectory files.")],
    out: Annotated[Path, typer.Option(metavar="MODEL.onnx", help="The loss plot and checkpoint go beside it.")],
    model: Annotated[str | None, typer.Option(metavar="mlp|gat|gat-fm", help="The kind of a new prior.")] = None,
    from_model: Annotated[
        str | None, typer.Option("--from", metavar="MODEL", help="A shipped prior or a model file, to fine-tune.")
    ] = None,
    minutes: Annotated[float | None, typer.Option(help="The limit on time, with reading and export.")] = None,
    epochs: Annotated[int, typer.Option(help="The limit on total epochs, of up to 200 batches each.")] = 20,
    patience: Annotated[int, typer.Option(help="Stop after this many epochs without improvement.")] = 8,
    dt: Annotated[float | None, typer.Option(help="The model's time step.  [default: the data's]")] = None,
    history: Annotated[int | None, typer.Option(help="Positions observed.")] = None,
    horizon: Annotated[int | None, typer.Option(help="Steps predicted.")] = None,
    noisy_share: Annotated[float, typer.Option(help="The fraction of scenes with a tracker's errors.")] = 0.75,
    frame_rate: options.FrameRate = None,
    columns: options.Columns = None,
    skip_bad_rows: options.SkipBadRows = False,
    device: Annotated[str | None, typer.Option(help="A torch device.  [default: a GPU if there is one]")] = None,
    seed: int = 0,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Train or fine-tune a motion prior. Run it again to resume, or with more --epochs to continue."""
    from dynosim.training.train import train

    with output.stdout_to_stderr(), output.exit_on_interrupt():
        summary = train(
            data,
            model=model,
            out=out,
            from_model=from_model,
            epochs=epochs,
            minutes=minutes,
            patience=patience,
            dt=dt,
            history=history,
            horizon=horizon,
            noisy_share=noisy_share,
            frame_rate=frame_rate,
            columns=columns,
            skip_bad_rows=skip_bad_rows,
            device=device,
            seed=seed,
            overwrite=force,
            progress=True,
        )
    output.print_values(summary, as_json=json)


def calibrate(
    tracks: Annotated[list[Path], typer.Argument(metavar="TRACKS...", help="Trajectory files of one place.")],
    out: Annotated[Path, typer.Option(metavar="F.yaml", help="Where to save the fitted crowd, as a scenario.")],
    plot: Annotated[
        Path | None, typer.Option(metavar="F.png", help="Where to draw the distributions.  [default: beside --out]")
    ] = None,
    floor_plan: options.FloorPlan = None,
    rounds: Annotated[int, typer.Option(min=0, max=1000, help="Search rounds; each tries 16 settings.")] = 16,
    frame_rate: options.FrameRate = None,
    columns: options.Columns = None,
    skip_bad_rows: options.SkipBadRows = False,
    seed: Annotated[int, typer.Option(help="Picks the clips and the settings that are tried.")] = 0,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Fit the calibrated crowd to recorded people."""
    from dynosim.formats.files import check_writable, write_text
    from dynosim.formats.tables.table import Hints
    from dynosim.sim.assets import floor_plan_named
    from dynosim.training.calibration import measures
    from dynosim.training.calibration.calibrate import calibrate as fit
    from dynosim.training.calibration.measures import MEASURES
    from dynosim.viewer.plots.figures import check_figure_path, plot_distributions, save_figure

    if out.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"--out {out}: the crowd is saved as a scenario, so end its name in .yaml")
    plot = plot or out.with_suffix(".png")
    options.check_distinct_paths([out, plot], [*tracks, *([Path(floor_plan)] if floor_plan else [])])
    check_writable(out, overwrite=force)
    check_figure_path(plot, overwrite=force)
    with output.stdout_to_stderr():
        hints = Hints(frame_rate, columns, skip_bad_rows)
        result = fit(tracks, hints, floor_plan_named(floor_plan), rounds, seed, output.with_progress)
        walkers = len(result.samples["real"]["ade"])
        basis = f"{walkers} walkers " + ("left out of the fit" if result.is_held_out else "that were also fitted to")
        labels = {name: f"{measure.title} ({measure.unit})" for name, measure in MEASURES.items()}
        title = f"{tracks[0].name}{' and others' if tracks[1:] else ''}: {basis}"
        write_text(out, result.as_yaml(tracks), overwrite=force)
        save_figure(plot_distributions(result.samples, labels, title), plot, overwrite=force)
    if json:
        summary = {"out": str(out), "plot": str(plot), "crowd": result.crowd, "unfitted": result.unfitted}
        counts = {"fitted_walkers": result.fitted_walkers, "compared_walkers": walkers, "held_out": result.is_held_out}
        output.print_json(summary | counts | {"people": measures.summary(result.samples)})
        return
    print(
        f"Re-simulated: {basis}. Tenth percentile / median / ninetieth.\n\n{measures.table(result.samples).plain()}\n"
    )
    unfitted = ", ".join(result.unfitted) or None
    output.print_fields([("crowd", str(out)), ("figure", str(plot)), ("not in the data, so not fitted", unfitted)])
