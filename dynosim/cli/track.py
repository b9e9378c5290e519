"""`dynosim track`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dynosim.cli import options, output
from dynosim.core.errors import InputError


def track(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="An episode table, a sensor log or an MRCLAM folder.")
    ],
    prior: options.Prior = None,
    windows: Annotated[bool, typer.Option("--windows", help="Follow the DynoSLAM paper's protocol.")] = False,
    robot: Annotated[int | None, typer.Option(help="Which robot of an MRCLAM set.  [default: 1]")] = None,
    start: Annotated[str | None, typer.Option(metavar="X,Y,THETA", help="The first pose.")] = None,
    episode: Annotated[int | None, typer.Option(help="Only this episode of the input.")] = None,
    columns: options.Columns = None,
    skip_bad_rows: options.SkipBadRows = False,
    overrides: options.Overrides = None,
    seed: Annotated[int, typer.Option(help="For the noise added to an episode table.")] = 0,
    out: Annotated[Path | None, typer.Option(metavar="EST.csv", help="A plot and TUM files go beside it.")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Run the tracker without the simulator."""
    import numpy as np

    from dynosim.formats.files import check_writable
    from dynosim.formats.tables.hints import Hints
    from dynosim.offline.tracking import outputs, protocols
    from dynosim.offline.tracking.inputs import load_sequences
    from dynosim.sim.scenarios.loading import parse_overrides

    if out:
        output.check_distinct(outputs.output_paths(out), [source])
        for path in outputs.output_paths(out):
            check_writable(path, overwrite=force)
    pose = np.array(output.parse_numbers(start, "--start", "X,Y,THETA")) if start else None
    changes = parse_overrides(overrides or ()) | ({"prior": prior} if prior else {})
    with output.working():
        settings, sequences = load_sequences(
            source,
            changes,
            robot=robot,
            start=pose,
            episode=episode,
            seed=seed,
            hints=Hints(None, columns, skip_bad_rows),
        )
        if not windows:
            results = [protocols.track_causally(sequence, settings) for sequence in output.progress(sequences)]
        else:
            results = [protocols.track_in_windows(s, s.truth, settings) for s in output.progress(sequences) if s.truth]
            if not any(result.beliefs for result in results):
                raise InputError(
                    f"{source}: --windows needs the true poses of at least {protocols.WINDOW} steps; leave it out"
                )
        if out:
            outputs.write_estimates(out, results, source.name, overwrite=force)

    figures: dict[str, Any] = {"prior": settings.prior, "episodes": len(results)}
    figures |= {"windows" if windows else "steps": sum(len(result.beliefs) for result in results)}
    figures |= protocols.over_windows(results)
    figures["tracker_failures"] = sum(result.failures for result in results)
    if windows:
        per_episode = protocols.over_episodes(results)
        figures |= {"per_episode": per_episode} if json else {f"{k} per episode": v for k, v in per_episode.items()}
    output.print_figures(figures, as_json=json)
