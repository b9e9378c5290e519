"""`dynosim ros`."""

import gc
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from dynosim.cli import options, output
from dynosim.cli.episodes import print_result

app = typer.Typer(no_args_is_help=True, help="Run the mind or the simulator as a ROS 2 node.")

_EPILOG = "ROS's own arguments follow --ros-args, as in --ros-args -r scan:=base_scan -p use_sim_time:=true."
Detections = Annotated[
    bool, typer.Option("--detections", help="Take people from the topic 'detections' instead of the scan.")
]


class _WithRosArguments(TyperCommand):
    """Passes the arguments from --ros-args up to -- or the end to ROS, as other ROS programs do."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        own_args: list[str] = []
        ros_args, is_for_ros = ctx.meta.setdefault("ros", []), False
        for argument in args:
            is_for_ros |= argument == "--ros-args"
            (ros_args if is_for_ros else own_args).append(argument)
            is_for_ros &= argument != "--"
        return super().parse_args(ctx, own_args)


@app.command(cls=_WithRosArguments, epilog=_EPILOG)
def mind(
    context: typer.Context,
    scenario: options.Scenario,
    watch: Annotated[bool, typer.Option("--watch", help="Only map, track and learn flow; never drive.")] = False,
    detections: Detections = False,
    planner: options.Planner = None,
    prior: options.Prior = None,
    flow: options.Flow = None,
    overrides: options.Overrides = None,
    seed: Annotated[int, typer.Option(help="Samples a random start pose, as the simulator does.")] = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the service save_maps writes.")] = Path("maps"),
) -> None:
    """Run the mind on a robot: scan, odom and goal_pose in, cmd_vel out."""
    from dynosim.ros.bus import open_bus, require_ros

    require_ros()
    from dynosim.ros.config import adapt_for_ros
    from dynosim.ros.mind_node import MindNode, first_mind
    from dynosim.ros.warm_up import warm_up
    from dynosim.sim.scenarios.loading import load_scenario

    changes = {"flow.learn": True} | options.scenario_changes(overrides, planner, prior, flow)
    loaded = adapt_for_ros(load_scenario(scenario, changes), detections=detections)
    options.warn_of_idle_changes(loaded, changes)
    with output.stdout_to_stderr():
        first = first_mind(loaded, seed)
        warm_up(loaded)
        gc.collect()
        gc.freeze()  # otherwise a collection could scan every loaded object in the middle of a tick
        with open_bus("dynosim_mind", context.meta["ros"]) as bus:
            MindNode(bus, loaded, first, seed=seed, watcher=watch, out=out).run()


@app.command(cls=_WithRosArguments, epilog=_EPILOG)
def sim(
    context: typer.Context,
    scenario: options.Scenario,
    lockstep: Annotated[bool, typer.Option("--lockstep", help="One step for each command, however slow.")] = False,
    wait: Annotated[bool, typer.Option("--wait", help="Begin the episode with the first command to move.")] = False,
    send_goal: Annotated[bool, typer.Option("--send-goal", help="Publish initialpose and goal_pose.")] = False,
    detections: Detections = False,
    seed: Annotated[int, typer.Option(help="With the same commands, the same seed gives the same episode.")] = 0,
    overrides: options.Overrides = None,
    headless: options.Headless = False,
    trace: options.Trace = None,
    record: options.Record = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Run the simulator as a robot: clock, scan, odom and the truth out, cmd_vel in."""
    from dynosim.core.records import Command
    from dynosim.ros.bus import open_bus, require_ros

    require_ros()
    from dynosim.ros.config import adapt_for_ros
    from dynosim.ros.sim_node import SimNode, externally_driven_episode
    from dynosim.sim.scenarios.loading import files_of, load_scenario
    from dynosim.viewer.outputs import Outputs

    changes = options.scenario_changes(overrides)
    loaded = adapt_for_ros(load_scenario(scenario, changes), detections=detections)
    options.warn_of_idle_changes(loaded, changes)
    options.check_distinct_paths([trace, record], [Path(scenario), *files_of(loaded.model_dump()).values()])
    with output.stdout_to_stderr():
        externally_driven_episode(loaded, seed).step(Command())  # compiles the simulator before the clock starts
        episode = externally_driven_episode(loaded, seed)
        with (
            Outputs(trace, record=record, overwrite=force).of(episode) as observe,
            open_bus("dynosim_sim", context.meta["ros"]) as bus,
        ):
            node = SimNode(bus, episode, lockstep=lockstep, wait=wait, send_goal=send_goal)
            node.observe = observe
            bus.info("ready")
            if not headless and output.check_display():
                from dynosim.ros.sim_window import run_in_window

                run_in_window(bus, node)
            else:
                node.run()
            result = node.result()
    print_result(result, as_json=json)


@app.command(cls=_WithRosArguments, epilog=_EPILOG)
def watchdog(context: typer.Context) -> None:
    """Stop a base that has no command timeout, when cmd_vel falls silent. Run it on the robot's own computer."""
    from dynosim.ros.bus import open_bus
    from dynosim.ros.commands import Watchdog

    with open_bus("dynosim_watchdog", context.meta["ros"]) as bus:
        Watchdog(bus).run()


@app.command()
def nav2(
    scenario: options.Scenario,
    parameters: Annotated[Path, typer.Argument(metavar="PARAMS.yaml", help="Your distribution's nav2_params.yaml.")],
    overrides: options.Overrides = None,
) -> None:
    """Print Nav2's parameters with the shape, limits and lidar of the scenario's robot, for 'ros sim'."""
    import yaml

    from dynosim.ros.config import adapt_for_ros
    from dynosim.ros.nav2 import nav2_parameters
    from dynosim.sim.scenarios.loading import load_scenario

    loaded = adapt_for_ros(load_scenario(scenario, options.scenario_changes(overrides)), detections=False)
    print(yaml.safe_dump(nav2_parameters(loaded, parameters), sort_keys=False), end="")


@app.command()
def rviz() -> None:
    """Print the path of an RViz configuration for both nodes."""
    print(Path(__file__).parent.parent / "ros" / "dynosim.rviz")
