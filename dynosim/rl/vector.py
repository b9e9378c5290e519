"""Many environments in a few processes. A step is too short to be worth a process, or a message, of its own."""

import multiprocessing
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space

from dynosim.core.errors import DynosimError, InputError
from dynosim.core.plugins import DEFINED_HERE
from dynosim.rl.environment import NavigationEnv

_EXIT_TIME = 5.0  # seconds that a worker gets to finish its step when the environment is closed


class GroupedVectorEnv(VectorEnv[Any, Any, Any]):
    """Each process steps one group of environments. This process takes the first group, so one job starts no other."""

    def __init__(self, make: Callable[[], NavigationEnv], count: int, jobs: int, mode: AutoresetMode) -> None:
        bounds = np.linspace(0, count, min(jobs, count) + 1).round().astype(int).tolist()
        self._slices = [slice(*ends) for ends in pairwise(bounds)]
        own, *others = (
            partial(SyncVectorEnv, [make] * (part.stop - part.start), autoreset_mode=mode) for part in self._slices
        )
        self._workers: list[tuple[Connection, Any]] = []
        self._own = group = own()
        self.num_envs, self.metadata, self.render_mode = count, group.metadata, group.render_mode
        self.single_observation_space = group.single_observation_space
        self.single_action_space = group.single_action_space
        self.observation_space = batch_space(group.single_observation_space, count)
        self.action_space = batch_space(group.single_action_space, count)
        self.task = group.get_attr("task")[0]
        self.scenarios = self.task.draws.scenarios
        context = multiprocessing.get_context("spawn")  # a fork would inherit the learner's threads
        for make_group in others:
            pipe, far_end = context.Pipe()
            recipe = cloudpickle.dumps((make_group, DEFINED_HERE))
            process = context.Process(target=_serve, args=(far_end, recipe), daemon=True)
            process.start()
            far_end.close()
            self._workers.append((pipe, process))

    def reset(self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None) -> Any:
        """One seed `n` stands for `n`, `n + 1` and so on."""
        seeds: list[Any] = [None] * self.num_envs
        if seed is not None:
            seeds = list(seed) if isinstance(seed, Sequence) else list(range(seed, seed + self.num_envs))
        if len(seeds) != self.num_envs:
            raise InputError(f"give one seed, or one for each of the {self.num_envs} environments")
        mask = (options or {}).get("reset_mask")
        calls = [
            {"seed": seeds[part], "options": options if mask is None else {**(options or {}), "reset_mask": mask[part]}}
            for part in self._slices
        ]
        return self._joined(self._call("reset", calls))

    def step(self, actions: Any) -> Any:
        if np.shape(actions) != self.action_space.shape:
            raise InputError(f"give actions of the shape {self.action_space.shape}, not {np.shape(actions)}")
        return self._joined(self._call("step", [{"actions": actions[part]} for part in self._slices]))

    def render(self) -> tuple[Any, ...]:
        return tuple(picture for group in self._call("render", [{}] * len(self._slices)) for picture in group)

    def close_extras(self, **_: Any) -> None:
        for pipe, process in self._workers:
            pipe.close()
            process.join(_EXIT_TIME)
            process.kill()

    def _call(self, method: str, arguments: list[dict[str, Any]]) -> list[Any]:
        """Every group's answer. All are awaited before an error is raised, so that none is left in a pipe."""
        try:
            for (pipe, _), keywords in zip(self._workers, arguments[1:], strict=True):
                pipe.send((method, keywords))
            answers = [_answer(self._own, method, arguments[0]), *(pipe.recv() for pipe, _ in self._workers)]
        except (EOFError, OSError):
            raise DynosimError(
                "a worker of the environment has ended; in a script, make it under `if __name__ == '__main__':`"
            ) from None
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return answers

    def _joined(self, answers: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        sizes = [part.stop - part.start for part in self._slices]
        return answers[0] if len(answers) == 1 else tuple(_join(parts, sizes) for parts in zip(*answers, strict=True))


def _join(parts: Sequence[Any], sizes: list[int]) -> Any:
    """One batch from the groups' arrays, or their dictionaries of arrays. A group that lacks a key has None for it."""
    known = next(part for part in parts if part is not None)
    if isinstance(known, dict):
        keys = dict.fromkeys(key for part in parts for key in part or ())
        return {key: _join([(part or {}).get(key) for part in parts], sizes) for key in keys}
    blank = None if known.dtype == object else 0
    pairs = zip(parts, sizes, strict=True)
    return np.concatenate([np.full((n, *known.shape[1:]), blank, known.dtype) if p is None else p for p, n in pairs])


def _answer(group: SyncVectorEnv, method: str, keywords: dict[str, Any]) -> Any:
    try:
        if "reset_mask" in (keywords.get("options") or {}) and not keywords["options"]["reset_mask"].any():
            return group._observations, {}  # Gymnasium refuses an empty mask
        return getattr(group, method)(**keywords)
    except Exception as error:
        return error


def _serve(pipe: Connection, recipe: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, whose end closes the pipe
    make_group, classes = cloudpickle.loads(recipe)
    DEFINED_HERE.update(classes)
    group = make_group()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(_answer(group, *pipe.recv()))
