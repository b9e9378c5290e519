"""`dynosim run`."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dynosim.cli import options, output

if TYPE_CHECKING:
    from dynosim.sim.frames import Frame
    from dynosim.sim.results import Result


def run(
    scenario: options.Scenario,
    seed: Annotated[int, typer.Option(help="The same seed gives the same episode.")] = 0,
    planner: options.Planner = None,
    prior: options.Prior = None,
    overrides: options.Overrides = None,
    headless: Annotated[bool, typer.Option("--headless", help="Never open a window.")] = False,
    trace: Annotated[Path | None, typer.Option(metavar="T.csv", help="Write the episode table.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="F.png", help="Draw the episode.")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Run one episode."""
    from dynosim.formats.episode_table import write_episode_table
    from dynosim.sim.episode import Episode
    from dynosim.sim.loading import files_of, load_scenario, parse_overrides
    from dynosim.sim.trace import add_frame

    loaded = load_scenario(scenario, parse_overrides(overrides or ()))
    output.check_distinct([trace, plot], [Path(scenario), *files_of(loaded.model_dump()).values()])
    with output.working(), ExitStack() as files:
        episode = Episode(loaded, seed=seed, planner=planner, prior=prior)
        observers: list[Callable[[Frame], None]] = []
        if trace:
            table = files.enter_context(write_episode_table(trace, overwrite=force))
            observers.append(partial(add_frame, table, episode.simulation.landmarks))
        if plot:
            from dynosim.viewer.episode_plot import EpisodePlot
            from dynosim.viewer.figures import check_figure_path, save_figure

            check_figure_path(plot, overwrite=force)
            picture = EpisodePlot(episode)
            observers.append(picture.add)
        for frame in episode:
            for observe in observers:
                observe(frame)
        if plot:
            save_figure(picture.figure(), plot, overwrite=force)
    if json:
        output.print_json(episode.result().to_dict())
    else:
        _print_result(episode.result())


def _print_result(result: "Result") -> None:
    cause = f" with a {result.collided_with}" if result.collided_with else ""
    output.print_fields(
        [
            ("scenario", f"{result.scenario}, seed {result.seed}"),
            ("outcome", f"{result.outcome}{cause} at {result.time:g} s"),
            ("min clearance", output.metres(result.min_clearance)),
            ("robot RMSE", output.metres(result.robot_rmse)),
            ("people RMSE", output.metres(result.people_rmse)),
            ("appearances", f"{result.appearances} on top of the robot" if result.appearances else None),
            ("no safe plan", f"{result.unsafe_ticks} ticks" if result.unsafe_ticks else None),
            ("solver failures", f"{result.solver_failures}, recovered" if result.solver_failures else None),
            (
                "tracker failures",
                f"{result.tracker_failures}, recovered" if result.tracker_failures else None,
            ),
            ("tick", "{median:.1f} ms median, {p99:.1f} ms p99".format(**result.tick_ms)),
        ]
    )
