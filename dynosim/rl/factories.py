"""The functions that make environments other than the single one, which `gymnasium.make` gives."""

from functools import partial
from typing import Any

from gymnasium.vector import AutoresetMode, VectorEnv

from dynosim.core.errors import InputError, suggest
from dynosim.core.optional import optional_module
from dynosim.rl.draws import Scenarios
from dynosim.rl.environment import NavigationEnv
from dynosim.rl.task import Task
from dynosim.rl.vector import GroupedVectorEnv


def parallel_env(scenario: Scenarios = "crossing", **arguments: Any) -> Any:
    """A PettingZoo `ParallelEnv` with an agent for each robot: `robot_0`, `robot_1` and so on.

    It takes the arguments of `dynosim/Navigation-v0`, and gives each agent that environment's observation and `info`.
    """
    optional_module("pettingzoo", "parallel_env")
    from dynosim.rl.parallel import ParallelNavigationEnv

    return ParallelNavigationEnv(Task(scenario, **arguments, all_robots=True))


def vector_env(
    scenario: Scenarios = "crossing",
    *,
    num_envs: int,
    jobs: int = 1,
    autoreset_mode: AutoresetMode | str = "NextStep",
    **arguments: Any,
) -> VectorEnv[Any, Any, Any]:
    """A Gymnasium `VectorEnv` that shares its environments among a few processes. Results do not depend on `jobs`.

    Its `scenarios` lists those that it draws from, with the overrides.

    Args:
        scenario: As for `dynosim/Navigation-v0`, whose other arguments it takes too.
        num_envs: The number of environments. With 16 or more a process, little time goes into waiting.
        jobs: The number of processes, this one included.
        autoreset_mode: Gymnasium's "NextStep", "SameStep" or "Disabled".
    """
    for name, count in (("num_envs", num_envs), ("jobs", jobs)):
        if not isinstance(count, int) or count < 1:
            raise InputError(f"{name}: should be a whole number of 1 or more (got {count!r})")
    names = [mode.value for mode in AutoresetMode]
    if not isinstance(autoreset_mode, AutoresetMode) and autoreset_mode not in names:
        raise InputError(f"unknown autoreset_mode '{autoreset_mode}'; {suggest(str(autoreset_mode), names)}")
    make = partial(NavigationEnv, scenario, **arguments)
    return GroupedVectorEnv(make, num_envs, jobs, AutoresetMode(autoreset_mode))
