"""The commands that work on files, without the simulator: `forecast`, `track`, `map` and `plan`."""

import math
import sys
from pathlib import Path
from time import perf_counter
from typing import Annotated, Any

import typer

from dynosim.cli import options, output
from dynosim.core.errors import InputError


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
    from dynosim.formats.tables.table import Hints
    from dynosim.offline.forecasting import ForecastTest, score_scenes
    from dynosim.viewer.plots.figures import check_figure_path, save_figure
    from dynosim.viewer.plots.trajectories import plot_forecasts

    prior = prior or DEFAULT_PRIOR
    if plot:
        options.check_distinct_paths([plot], [tracks])
        check_figure_path(plot, overwrite=force)
    with output.stdout_to_stderr():
        hints = Hints(frame_rate, columns, skip_bad_rows)
        test = ForecastTest(tracks, prior, observe=observe, horizon=horizon, hints=hints, seed=seed)
        scores = score_scenes(map(test.predict, output.with_progress(test.scenes.tolist())))
        if plot:
            scene = test.predict(seeds.stream(seed, "plot").choice(test.scenes))
            arrays = (scene.past, scene.future, scene.forecast.means, scene.forecast.covariances, scene.draws)
            title = f"{tracks.name} at {scene.time:.10g} s: {Path(prior).name}"
            save_figure(plot_forecasts(title, *(array[scene.scored] for array in arrays)), plot, overwrite=force)
    output.print_values({"prior": prior} | scores, as_json=json)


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
    seed: Annotated[int, typer.Option(help="Seeds the noise that is added to an episode table.")] = 0,
    out: Annotated[Path | None, typer.Option(metavar="EST.csv", help="A plot and TUM files go beside it.")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Run the tracker without the simulator."""
    import numpy as np

    from dynosim.formats.files import check_writable
    from dynosim.formats.tables.table import Hints
    from dynosim.offline.tracking import outputs, protocols
    from dynosim.offline.tracking.inputs import load_sequences

    if out:
        options.check_distinct_paths(outputs.output_paths(out), [source])
        for path in outputs.output_paths(out):
            check_writable(path, overwrite=force)
    pose = np.array(options.parse_numbers(start, "--start", "X,Y,THETA")) if start else None
    changes = options.scenario_changes(overrides, prior=prior)
    with output.stdout_to_stderr():
        hints = Hints(None, columns, skip_bad_rows)
        settings, sequences = load_sequences(
            source, changes, robot=robot, start=pose, episode=episode, seed=seed, hints=hints
        )
        if not windows:
            results = [protocols.track_causally(sequence, settings) for sequence in output.with_progress(sequences)]
        else:
            results = [
                protocols.track_in_windows(s, s.truth, settings) for s in output.with_progress(sequences) if s.truth
            ]
            if not any(result.beliefs for result in results):
                raise InputError(
                    f"{source}: --windows needs the true poses of at least {protocols.WINDOW} steps; leave it out"
                )
        if out:
            outputs.write_estimates(out, results, source.name, overwrite=force)

    scores: dict[str, Any] = {"prior": settings.prior, "episodes": len(results)}
    scores |= {"windows" if windows else "steps": sum(len(result.beliefs) for result in results)}
    scores |= protocols.mean_over_windows(results)
    scores["tracker_failures"] = sum(result.failures for result in results)
    if windows:
        per_episode = protocols.mean_over_episodes(results)
        scores |= {"per_episode": per_episode} if json else {f"{k} per episode": v for k, v in per_episode.items()}
    output.print_values(scores, as_json=json)


def map_command(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A CARMEN log, a ROS 1 or ROS 2 bag, or an MCAP file.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the map, the trajectory and the people.")],
    scan_topic: Annotated[str | None, typer.Option(metavar="TOPIC", help="The laser, if there are several.")] = None,
    odom_topic: Annotated[
        str | None, typer.Option(metavar="TOPIC", help="The odometry; 'tf' for the transforms, 'none' to do without.")
    ] = None,
    mounting: Annotated[
        str | None, typer.Option(metavar="X,Y,YAW", help="The laser's pose on the robot, in metres and radians.")
    ] = None,
    upside_down: Annotated[bool, typer.Option("--upside-down", help="With --mounting: the laser is inverted.")] = False,
    relations: Annotated[Path | None, typer.Option(metavar="FILE", help="Score against these true motions.")] = None,
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in flow.cell=0.5.")
    ] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Map a building and its people from a real robot's log."""
    from dynosim.formats.logs.reading import read_log
    from dynosim.formats.logs.robot_log import Mounting
    from dynosim.offline.mapping.map_log import check_folder, map_log
    from dynosim.offline.mapping.outputs import OUTPUT_FILES

    if upside_down and mounting is None:
        raise InputError("--upside-down replaces the log's own mounting; give --mounting X,Y,YAW too, such as 0,0,0")
    x, y, yaw = options.parse_numbers(mounting or "0,0,0", "--mounting", "X,Y,YAW")
    if abs(yaw) > math.tau or math.hypot(x, y) > 10:
        raise InputError(f"--mounting {mounting}: write X and Y in metres, and YAW in radians")
    changes, started = options.scenario_changes(overrides), perf_counter()
    options.check_distinct_paths([out / name for name in OUTPUT_FILES], filter(None, [log, relations]))
    check_folder(out, overwrite=force)
    with output.stdout_to_stderr():
        laser_mounting = Mounting(x, y, yaw, upside_down) if mounting else None
        robot_log = read_log(log, scan_topic=scan_topic, odom_topic=odom_topic, mounting=laser_mounting)
        mapped = map_log(
            robot_log, out, relations=relations, overrides=changes, overwrite=force, progress=sys.stderr.isatty()
        )
    summary = mapped.summary | {"seconds": perf_counter() - started}
    if json:
        output.print_json(summary)
    else:
        _print_map_summary(summary, out)


def _print_map_summary(summary: dict[str, Any], out: Path) -> None:
    laser, score = summary["mounting"], summary["relations"]
    place = f"at ({laser['x']:.2f}, {laser['y']:.2f}) m, turned by {math.degrees(laser['yaw']):.0f}°"
    error = "{translation_m:.4f} ± {translation_std_m:.4f} m, {rotation_deg:.3f} ± {rotation_std_deg:.3f}°"
    output.print_fields(
        [
            ("laser", f"{summary['scan_topic']}, {place}{', upside down' if laser['upside_down'] else ''}"),
            ("odometry", _describe_odometry(summary)),
            ("log", "{scans:,} scans over {duration_s:,.0f} s and {distance_m:,.0f} m".format(**summary)),
            ("map", "{:.0f} × {:.0f} m, with {:,.0f} m² free".format(*summary["map_size_m"], summary["free_area_m2"])),
            ("explains", f"{summary['explained']:.0%} of the returns"),
            ("pose", f"unconstrained by the scans for {summary['unconstrained_s']:,.0f} s"),
            ("people", f"{summary['people']:,} tracked"),
            ("flow", f"{summary['flow_cells']:,} cells" if summary["flow_cells"] else None),
            ("relations", score and "{relations:,} scored, {unmatched:,} without their scans".format(**score)),
            ("relation error", score and error.format(**score)),
            ("took", f"{summary['seconds']:.1f} s"),
            ("wrote", f"{out}: {', '.join(Path(file).name for file in summary['files'])}"),
        ]
    )


def _describe_odometry(summary: dict[str, Any]) -> str:
    if not summary["odom_topic"]:
        return "none, so motion is estimated from the scans"
    verdicts = {True: "agrees with the scans", False: "disagrees with the scans", None: "too little motion to check it"}
    resets = f"; resets: {summary['odometry_resets']:,}" if summary["odometry_resets"] else ""
    return f"{summary['odom_topic']}, {verdicts[summary['odometry_agrees']]}{resets}"


def plan(
    map_path: Annotated[Path, typer.Argument(metavar="MAP", help="A ROS map_server or MovingAI map.")],
    start: Annotated[str, typer.Option(metavar="X,Y", help="In metres.")],
    goal: Annotated[str, typer.Option(metavar="X,Y", help="In metres.")],
    radius: Annotated[float, typer.Option(help="The clearance from walls, in metres.")] = 0.0,
    flow: options.Flow = None,
    cost: Annotated[
        str | None, typer.Option(help="With --flow: upstream, cliff or intensity.  [default: upstream]")
    ] = None,
    weight: Annotated[float | None, typer.Option(help="With --flow: its weight against length.  [default: 4]")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="F.png", help="Draw the path.")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Find the shortest path on a map with A*, or the path of least cost with a flow map."""
    from dynosim.flow.flow_map import FlowMap
    from dynosim.formats.maps import map_files, read_map
    from dynosim.planners.routes.grid_planner import GridPlanner

    ends = options.parse_numbers(start, "--start", "X,Y"), options.parse_numbers(goal, "--goal", "X,Y")
    occupancy = read_map(map_path)
    options.check_distinct_paths([plot], map_files(map_path))
    flow_map, costs = FlowMap.load(flow) if flow else None, options.drop_unset(flow_cost=cost, flow_weight=weight)
    if costs and not flow:
        raise InputError("--cost and --weight need a flow map; name one with --flow")
    with output.stdout_to_stderr():
        try:
            route = GridPlanner(occupancy, radius=radius, flow=flow_map, **costs).plan(*ends)
        except InputError as error:
            raise InputError(f"{map_path}: {error}") from None
        if plot:
            from dynosim.viewer.plots.figures import save_figure
            from dynosim.viewer.plots.maps import plot_route
            from dynosim.world.world import World

            save_figure(plot_route(World(occupancy=occupancy), route, map_path.name, flow_map), plot, overwrite=force)
    if json:
        output.print_json({"length": route.length, "cost": route.cost, "path": route.path.tolist()})
    else:
        cells = f"{len(route.path)} cells (--json lists them)"
        output.print_fields(
            [("length", output.format_metres(route.length)), ("cost", f"{route.cost:.3f}"), ("path", cells)]
        )
