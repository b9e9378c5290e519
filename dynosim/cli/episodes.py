"""The commands for single episodes: `run`, `replay` and `scenarios`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dynosim.cli import options, output

if TYPE_CHECKING:
    from dynosim.sim.results import Result


def replay(
    path: Annotated[Path, typer.Argument(metavar="F", help="A file from 'dynosim run --record'.")],
    headless: options.Headless = False,
    video: options.Video = None,
    size: options.Size = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Play a recording, or make a video of it. Nothing is simulated again."""
    from dynosim.viewer.recording import Recording
    from dynosim.viewer.video import write_video
    from dynosim.viewer.window.replay import ReplayPlayer, ReplayWindow

    options.check_distinct_paths([video], [path])
    recording, pixels = Recording(path), options.parse_size(size)
    with output.stdout_to_stderr():
        if video:
            player = ReplayPlayer(recording)
            with write_video(recording.stage, video, size=pixels, overwrite=force) as add:
                for index in output.with_progress(range(len(recording))):
                    player.seek(index)
                    add(player.frame, player.outcome)
        elif not headless and output.check_display():
            ReplayWindow(recording, pixels).run()
    stage, result = recording.stage, recording.result
    summary = {"scenario": stage.name, "seed": stage.seed, "frames": len(recording)}
    if json:
        output.print_json(result | summary | {"interventions": recording.interventions})
    else:
        ending = {name: result.get(name) for name in ("outcome", "time")}
        output.print_values(summary | ending | {"interventions": len(recording.interventions)}, as_json=False)


def scenarios(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Print this scenario, to copy and edit.")] = None,
    schema: Annotated[bool, typer.Option("--schema", help="Print the JSON Schema of a scenario.")] = False,
    json: options.Json = False,
) -> None:
    """List the built-in scenarios, or print one."""
    from dynosim.formats.files import read_text
    from dynosim.formats.serialization import read_yaml_mapping
    from dynosim.sim.scenarios.loading import built_in_path, built_in_scenarios, in_suites

    if schema:
        from dynosim.sim.scenarios.scenario import scenario_schema

        print(scenario_schema(), end="")
    elif name and json:
        output.print_json(read_yaml_mapping(built_in_path(name)))
    elif name:
        print(read_text(built_in_path(name)), end="")
    else:
        known = built_in_scenarios() | in_suites()
        listed = {name: read_yaml_mapping(path)["description"] for name, path in known.items()}
        if json:
            output.print_json([{"name": name, "description": text} for name, text in listed.items()])
        else:
            output.print_fields(listed.items())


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
    with output.stdout_to_stderr():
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
    cause = f" with a {result.collided_with}" if result.collided_with else ""
    cause += {True: ", the robot at fault,", False: ", the robot not at fault,", None: ""}[result.at_fault]
    has_own_mind = result.robot_rmse is not None  # not so without a robot, or in `ros sim`
    output.print_fields(
        [
            ("scenario", f"{result.scenario}, seed {result.seed}"),
            ("safety stages", ("on" if result.safety else "off") if has_own_mind else None),
            ("outcome", f"{result.outcome}{cause} at {result.time:g} s"),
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
