"""The commands for single episodes: `run`, `replay`, `explain` and `scenarios`."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dynosim.cli import options, output
from dynosim.core.errors import InputError

if TYPE_CHECKING:
    from dynosim.sim.results import Result

RecordingPath = Annotated[Path, typer.Argument(metavar="F", help="A file from 'dynosim run --record'.")]
Robot = Annotated[int, typer.Option(metavar="N", help="Which robot, if there are several. The first is 0.")]


def replay(
    path: RecordingPath,
    headless: options.Headless = False,
    video: options.Video = None,
    still: Annotated[Path | None, typer.Option(metavar="F.png", help="Save one frame as a picture.")] = None,
    at: Annotated[float | None, typer.Option(metavar="SECONDS", help="That frame's time.  [default: the end]")] = None,
    size: options.Size = None,
    robot: Robot = 0,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Play a recording, or make a video or a picture of it. Nothing is simulated again."""
    from dynosim.viewer.recording import Recording
    from dynosim.viewer.video import write_still, write_video
    from dynosim.viewer.window.replay import ReplayPlayer, ReplayWindow

    if at is not None and still is None:
        raise InputError("--at chooses the frame for --still; add --still F.png")
    options.check_distinct_paths([video, still], [path])
    recording, pixels = Recording(path), options.parse_size(size)
    result = recording.result_of(robot)
    with output.stdout_to_stderr():
        if still:
            write_still(recording, at, still, size=pixels, overwrite=force, robot=robot)
        if video:
            player = ReplayPlayer(recording)
            with write_video(recording.stage, video, size=pixels, overwrite=force, robot=robot) as add:
                for index in output.with_progress(range(len(recording))):
                    player.seek(index)
                    add(player.frame, player.outcome)
        elif not (headless or still) and output.check_display():
            window = ReplayWindow(recording, pixels)
            window.choose_robot(robot)
            window.run()
    stage = recording.stage
    summary = {"scenario": stage.name, "seed": stage.seed, "frames": len(recording)}
    if json:
        output.print_json(result | summary | {"interventions": recording.interventions})
    else:
        ending = {name: result.get(name) for name in ("outcome", "time")}
        output.print_values(summary | ending | {"interventions": len(recording.interventions)}, as_json=False)


def explain(
    path: RecordingPath,
    plot: Annotated[Path | None, typer.Option(metavar="F.png", help="Draw the last seconds: truth and belief.")] = None,
    robot: Robot = 0,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Say why a recorded episode failed, and show the evidence."""
    from dynosim.evaluation.explanation import MEANINGS, explain
    from dynosim.viewer.recording import Recording

    options.check_distinct_paths([plot], [path])
    with output.stdout_to_stderr():
        explanation = explain(Recording(path), robot)
        summary, cause = explanation.summary, explanation.summary["cause"]
        if plot:
            from dynosim.viewer.plots.failures import failure_figure
            from dynosim.viewer.plots.figures import save_figure

            if explanation.ending is None:
                raise InputError(f"{path}: has no robot that moved, so nothing to plot; try 'dynosim replay --still'")
            title = "{scenario}, seed {seed}: {outcome}".format(**summary) + (f", cause: {cause}" if cause else "")
            save_figure(failure_figure(explanation.ending, explanation.diagnosis, title), plot, overwrite=force)
    if json:
        timeline = [{"time": float(time), "event": text} for time, text in explanation.timeline]
        output.print_json(summary | {"timeline": timeline})
        return
    output.print_fields(
        [
            ("scenario", "{scenario}, seed {seed}".format(**summary)),
            ("outcome", _outcome_text(summary)),
            ("cause", f"{cause}: {MEANINGS[cause]}" if cause else "none, since it did not fail"),
            ("involved", summary["involved"]),
        ]
    )
    for time, text in explanation.timeline:
        print(f"{time:7.2f} s  {text}")


def scenarios(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="A built-in to print and edit; with --plot, also a file.")
    ] = None,
    schema: Annotated[bool, typer.Option("--schema", help="Print the JSON Schema of a scenario.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="F.png", help="Draw it, and mark what cannot be reached.")
    ] = None,
    overrides: options.Overrides = None,
    seed: Annotated[int, typer.Option(help="With --plot: the seed of a generated layout.")] = 0,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """List the built-in scenarios, print one, or draw any scenario without running it."""
    from dynosim.formats.files import read_text
    from dynosim.formats.serialization import read_yaml_mapping
    from dynosim.sim.scenarios.loading import built_in_path, built_in_scenarios, in_suites

    known = built_in_scenarios() | in_suites()
    if plot:
        _plot_scenario(name, plot, options.scenario_changes(overrides), seed, force=force, json=json)
    elif overrides or (name and name not in known and Path(name).is_file()):
        raise InputError("only a built-in can be printed, and only as it is; to draw this scenario, add --plot F.png")
    elif schema:
        from dynosim.sim.scenarios.scenario import scenario_schema

        print(scenario_schema(), end="")
    elif name and json:
        output.print_json(read_yaml_mapping(built_in_path(name)))
    elif name:
        print(read_text(built_in_path(name)), end="")
    else:
        listed = {name: read_yaml_mapping(path)["description"] for name, path in known.items()}
        if json:
            output.print_json([{"name": name, "description": text} for name, text in listed.items()])
        else:
            output.print_fields(listed.items())


def _plot_scenario(
    name: str | None, plot: Path, changes: dict[str, Any], seed: int, *, force: bool, json: bool
) -> None:
    from dynosim.formats.maps import map_files
    from dynosim.sim.scenarios.loading import load_scenario
    from dynosim.sim.survey import Survey
    from dynosim.viewer.plots.figures import check_figure_path, save_figure
    from dynosim.viewer.plots.scenarios import scenario_figure

    if name is None:
        raise InputError("--plot draws one scenario; name it, as in 'dynosim scenarios clinic --plot clinic.png'")
    loaded = load_scenario(name, changes)
    options.warn_of_idle_changes(loaded, changes)
    options.check_distinct_paths([plot], map_files(loaded.world.map) if loaded.world.map else ())
    check_figure_path(plot, overwrite=force)
    with output.stdout_to_stderr():
        survey = Survey(loaded, seed)
        save_figure(scenario_figure(survey), plot, overwrite=force)
    problems = [problem.text for problem in survey.problems]
    if json:
        output.print_json({"scenario": loaded.name, "problems": problems, "notes": survey.notes})
    else:
        numbered = [(f"problem {number}", text) for number, text in enumerate(problems, 1)] or [("problems", "none")]
        output.print_fields([("scenario", loaded.name), *numbered, *(("note", text) for text in survey.notes)])


def run(
    scenario: options.Scenario,
    seed: Annotated[int, typer.Option(help="The same seed gives the same episode.")] = 0,
    planner: options.Planner = None,
    prior: options.Prior = None,
    flow: options.Flow = None,
    overrides: options.Overrides = None,
    headless: options.Headless = False,
    trace: options.Trace = None,
    plot: Annotated[Path | None, typer.Option(metavar="F.png", help="Draw the episode.")] = None,
    record: options.Record = None,
    video: options.Video = None,
    size: options.Size = None,
    save_flow: Annotated[Path | None, typer.Option(metavar="MAP", help="Learn a flow map, and save it.")] = None,
    save_scene: Annotated[Path | None, typer.Option(metavar="GRAPH", help="Save the robot's scene graph.")] = None,
    save_map: Annotated[Path | None, typer.Option(metavar="MAP.yaml", help="Save the robot's map, for Nav2.")] = None,
    bag: Annotated[Path | None, typer.Option(metavar="F", help="Write a ROS bag: .bag, .mcap, or a folder.")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Run one episode, in a window where there is a display."""
    from dynosim.formats.maps import saved_map_files
    from dynosim.sim.episode import Episode
    from dynosim.sim.precompile import compiling_on_two_cores
    from dynosim.sim.scenarios.loading import files_of, load_scenario
    from dynosim.viewer.outputs import Outputs

    changes = options.scenario_changes(overrides, planner, prior, flow)
    changes |= {key: True for key, path in (("flow.learn", save_flow), ("scene.enabled", save_scene)) if path}
    loaded, pixels = load_scenario(scenario, changes), options.parse_size(size)
    if bag and loaded.sensors.lidar.enabled is None:  # an open world has no lidar by default
        loaded = load_scenario(loaded, {"sensors.lidar.enabled": True})
    options.warn_of_idle_changes(loaded, changes)
    files = files_of(loaded.model_dump())
    # A learned flow map or scene graph may replace the file that it was loaded from.
    inputs = [Path(scenario), *(path for key, path in files.items() if key not in ("flow.map", "scene.graph"))]
    map_files = saved_map_files(save_map) if save_map else ()
    options.check_distinct_paths([trace, plot, record, video, save_flow, save_scene, bag, *map_files], inputs)
    options.check_distinct_paths([trace, plot, record, video, bag], files.values())
    outputs = Outputs(trace, plot, record, video, save_flow, save_scene, pixels, force, save_map, bag)
    is_scripted = json or not sys.stdout.isatty()
    with output.stdout_to_stderr(), compiling_on_two_cores(loaded):
        if not headless and output.check_display():
            from dynosim.viewer.window.live import watch

            episode = watch(loaded, seed=seed, outputs=outputs, size=pixels, unattended=is_scripted)
        else:
            episode = Episode(loaded, seed=seed)
            with outputs.of(episode) as observe:
                for frame in episode:
                    observe(frame)
    print_result(episode.result(), as_json=json)


def print_result(result: "Result", *, as_json: bool) -> None:
    from dynosim.scene.nodes import Change

    if as_json:
        output.print_json(result.to_dict())
        return
    driving = f"{result.turning:.0f}° of turning a metre, " if result.turning is not None else ""
    driving += f"stops: {result.stops}, reversals: {result.reversals or 0}, near misses: {result.near_misses}"
    has_own_mind = result.robot_rmse is not None  # not so without a robot, or in `ros sim`
    output.print_fields(
        [
            ("scenario", f"{result.scenario}, seed {result.seed}"),
            ("safety stages", ("on" if result.safety else "off") if has_own_mind else None),
            ("outcome", _outcome_text(result.to_dict())),
            ("cause", result.cause and f"{result.cause}; 'dynosim explain' on a recording shows the evidence"),
            *(
                (f"robot {number}", _outcome_text(other.to_dict()) + (f", cause: {other.cause}" if other.cause else ""))
                for number, other in enumerate(result.other_robots, 1)
            ),
            ("driving", None if result.stops is None else driving),
            ("min clearance", output.format_metres(result.min_clearance)),
            ("robot RMSE", output.format_metres(result.robot_rmse)),
            ("people RMSE", output.format_metres(result.people_rmse)),
            ("appearances", f"{result.appearances} on top of the robot" if result.appearances else None),
            ("stuck people", result.stuck_people or None),
            ("no safe plan", f"{result.unsafe_ticks} ticks" if result.unsafe_ticks else None),
            ("solver failures", f"{result.solver_failures}, recovered" if result.solver_failures else None),
            ("tracker failures", f"{result.tracker_failures}, recovered" if result.tracker_failures else None),
            *(
                ("scene graph", f"{Change(**change)} ({change['source']})")
                for change in result.changes
                if change["action"] != "doubted"
            ),
            ("tick", "{median:.1f} ms median, {p99:.1f} ms p99".format(**result.tick_ms)),
        ]
    )


def _outcome_text(result: Mapping[str, Any]) -> str:
    what = f" with a {result['collided_with']}" if result["collided_with"] else ""
    fault = "" if result["at_fault"] is None else f", the robot {'' if result['at_fault'] else 'not '}at fault,"
    when = f" at {result['time']:g} s" if isinstance(result["time"], int | float) else ""
    return f"{result['outcome']}{what}{fault}{when}"
