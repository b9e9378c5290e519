"""On the first run, a second process compiles the code that the episode needs last, while the first compiles the rest.

As a program, it reads a scenario as JSON from standard input.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice

from dynosim.agents.models import registry as crowd_models
from dynosim.core.code_cache import on_compiling
from dynosim.flow.flow_map import FlowMap
from dynosim.forecasting.registry import PRIOR_NAMES
from dynosim.planners import registry as planners
from dynosim.sim.episode import Episode
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario

_TICKS = 100  # enough to reach the code that only later ticks need


@contextmanager
def compiling_on_two_cores(scenario: Scenario) -> Iterator[None]:
    """The second process starts only once something has to be compiled, and never runs a user's code."""
    with ExitStack() as stack:

        def start(compiled: int) -> None:
            if not compiled and (os.cpu_count() or 1) > 1:
                command, quiet = [sys.executable, "-m", __name__], subprocess.DEVNULL
                child = stack.enter_context(
                    subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
                )
                stack.callback(child.kill)
                assert child.stdin
                with child.stdin:
                    child.stdin.write(scenario.model_dump_json(exclude_unset=True).encode())

        if (
            scenario.planner in planners.PLANNERS
            and scenario.crowd.model in crowd_models.CROWD_MODELS
            and scenario.crowd.prior in PRIOR_NAMES
        ):
            stack.enter_context(on_compiling(start))
        yield


def main() -> None:
    scenario = load_scenario(json.load(sys.stdin) | {"perception": "oracle", "prior": "cvm", "other_robots": []})
    if scenario.flow.learn:  # before the world, whose code the other process is compiling by now
        FlowMap().fit([[0, 0], [9, 0]], [[1, 0], [1, 0]])  # two cells, since one has another array layout
    episode = Episode(scenario)
    episode.simulation.step()
    for _ in islice(episode, _TICKS):
        pass


if __name__ == "__main__":
    main()
