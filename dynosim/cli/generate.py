"""`dynosim generate`."""

from pathlib import Path
from typing import Annotated

import typer

from dynosim.cli import options, output
from dynosim.jobs.processes import DEFAULT_TIMEOUT


def generate(
    scenario: options.Scenario,
    episodes: Annotated[int, typer.Option(help="How many to simulate.")],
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
    """Write a dataset of simulated episodes and their sensor logs."""
    from dynosim.sim.scenarios.loading import load_scenario, parse_overrides
    from dynosim.training.generate import generate

    names = {key: name for key, name in {"planner": planner, "prior": prior}.items() if name}
    loaded = load_scenario(scenario, parse_overrides(overrides or ()) | names)
    with output.working(), output.resumable():
        manifest = generate(
            loaded,
            out=out,
            episodes=episodes,
            seed=seed,
            jobs=jobs,
            cluster=cluster,
            timeout=timeout,
            progress=True,
        )
    splits = {name: len(members) for name, members in manifest["splits"].items()}
    if json:
        output.print_json(
            {
                "episodes": manifest["episodes"],
                "rows": manifest["rows"],
                "splits": splits,
                "errors": len(manifest["errors"]),
            }
        )
    else:
        shares = ", ".join(f"{count} {name}" for name, count in splits.items())
        output.print_fields([("episodes", f"{manifest['episodes']} ({shares})"), ("rows", f"{manifest['rows']:,}")])
