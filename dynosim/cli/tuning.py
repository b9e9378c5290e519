"""The `tune` command."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from dynosim.cli import options, output
from dynosim.jobs.processes import DEFAULT_TIMEOUT

_RANGE_HELP = "A scenario key to search. Also KEY=LOW:HIGH:log, or KEY=A,B,C for choices. Repeat for more keys."
_WEIGHT_HELP = "A weight of the cost.  [default: failure=60, at_fault=0, near_misses=5, time=1, turning=0]"


def tune(
    ranges: Annotated[list[str], typer.Option("--range", metavar="KEY=LOW:HIGH", help=_RANGE_HELP)],
    budget: Annotated[int, typer.Option(metavar="EPISODES", help="The most episodes to run, in all.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or one to resume or continue.")],
    scenarios: Annotated[
        list[str] | None, typer.Argument(metavar="SCENARIO...", help="Built-in names or YAML files.")
    ] = None,
    suite: options.Suite = None,
    planner: options.Planner = None,
    prior: options.Prior = None,
    flow: options.Flow = None,
    overrides: options.Overrides = None,
    weights: Annotated[list[str] | None, typer.Option("--weight", metavar="NAME=VALUE", help=_WEIGHT_HELP)] = None,
    seed: Annotated[int | None, typer.Option(help="The first of the candidates' seeds.  [default: 10000]")] = None,
    jobs: options.Jobs = None,
    cluster: options.Cluster = None,
    timeout: options.Timeout = DEFAULT_TIMEOUT,
    json: options.Json = False,
) -> None:
    """Search for the settings with the fewest failures and near misses in the least time."""
    from dynosim.evaluation.tuning.best import BEST_FILE
    from dynosim.evaluation.tuning.ranges import split_assignments
    from dynosim.evaluation.tuning.tune import tune

    with output.stdout_to_stderr(), output.exit_on_interrupt():
        tuning = tune(
            scenarios or (),
            ranges=split_assignments(ranges, "--range"),
            budget=budget,
            out=out,
            overrides=options.scenario_changes(overrides, planner, prior, flow),
            weights=split_assignments(weights or (), "--weight", "write NAME=VALUE, as in failure=100"),
            suite=suite,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=True,
            **options.drop_unset(seed=seed),
        )
    if json:
        output.print_json(asdict(tuning))
    else:
        print(tuning)
    output.note(f"the plot is {out / 'front.png'}, and every candidate is in {out / 'candidates.csv'}")
    output.note(f"to measure the best on other seeds: dynosim evaluate {shlex.quote(str(out / BEST_FILE))} --out DIR")
