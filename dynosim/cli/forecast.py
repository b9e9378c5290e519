"""`dynosim forecast`."""

from pathlib import Path
from typing import Annotated

import typer

from dynosim.cli import options, output


def forecast(
    tracks: Annotated[Path, typer.Argument(metavar="TRACKS", help="Any trajectory file.")],
    prior: options.Prior = None,
    observe: Annotated[int, typer.Option(help="Steps of the file that the prior sees.")] = 8,
    horizon: Annotated[int, typer.Option(help="Steps of the file that it predicts.")] = 12,
    frame_rate: options.FrameRate = None,
    columns: options.Columns = None,
    skip_bad_rows: options.SkipBadRows = False,
    seed: int = 0,
    plot: Annotated[Path | None, typer.Option(metavar="F.png", help="Draw the scene that the seed picks.")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Score a prior's forecasts on recorded tracks."""
    from dynosim.core import seeds
    from dynosim.forecasting.registry import DEFAULT_PRIOR
    from dynosim.formats.tables.hints import Hints
    from dynosim.offline.forecasting import ForecastTest, score_scenes
    from dynosim.viewer.plots.figures import check_figure_path, save_figure
    from dynosim.viewer.plots.forecast import plot_forecasts

    prior = prior or DEFAULT_PRIOR
    if plot:
        output.check_distinct([plot], [tracks])
        check_figure_path(plot, overwrite=force)
    with output.working():
        hints = Hints(frame_rate, columns, skip_bad_rows)
        test = ForecastTest(tracks, prior, observe=observe, horizon=horizon, hints=hints, seed=seed)
        figures = score_scenes(map(test.predict, output.progress(test.scenes.tolist())))
        if plot:
            scene = test.predict(seeds.stream(seed, "plot").choice(test.scenes))
            arrays = (scene.past, scene.future, scene.forecast.means, scene.forecast.covariances, scene.draws)
            title = f"{tracks.name} at {scene.time:.10g} s: {Path(prior).name}"
            save_figure(plot_forecasts(title, *(array[scene.scored] for array in arrays)), plot, overwrite=force)
    output.print_figures({"prior": prior} | figures, as_json=json)
