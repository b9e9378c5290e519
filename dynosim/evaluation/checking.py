"""Trying a plug-in before a long run depends on it."""

import sysconfig
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.agents.bodies import CrowdModel
from dynosim.core.arrays import Floats
from dynosim.core.errors import DynosimError, InputError
from dynosim.core.plugins import load_class, name_of
from dynosim.forecasting.base import Prior
from dynosim.mind.estimator import Estimator
from dynosim.planners.base import Planner
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame
from dynosim.sim.scenarios.loading import load_scenario

_KEYS = {Planner: "planner", Prior: "prior", Estimator: "perception", CrowdModel: "crowd.model"}
_EMPTY: dict[str, Any] = {"time_limit": 3, "planner": "sfm", "prior": "cvm", "robot": {"goal": [4, 1]}}
_CROWDED = _EMPTY | {
    "time_limit": 6,
    "world": {"walls": [[-2, -5, 12, -5], [-2, 5, 12, 5]], "polygons": [[[5, -0.5], [6, -0.5], [6, 0.5], [5, 0.5]]]},
    "robot": {"goal": [11, 0], "max_speed": 1.0},
    "crowd": {
        "count": 20,
        "routes": [
            {"start": {"x": [3, 11], "y": [-4, 4]}, "waypoints": [{"x": [2, 11], "y": [-4, 4]}], "then": "leave"}
        ],
        "sources": [{"start": {"x": 12, "y": [-4, 4]}, "waypoints": [[3, 4]], "rate": 1}],
    },
    "sensors": {"miss_rate": 0.1},
}
_NOT_THE_USERS = (Path(__file__).parent.parent, Path(sysconfig.get_path("stdlib")))


@dataclass(frozen=True, slots=True)
class Finding:
    """How one trial went."""

    trial: str
    passed: bool
    message: str


def check(plugin: str | type, overrides: Mapping[str, Any] | None = None) -> list[Finding]:
    """Try a planner, prior, estimator or crowd model on an empty scene, a crowded one, and one seed twice.

    Args:
        plugin: The class, or its name as `module:Class`.
        overrides: Scenario keys for every trial, such as `{"planners.custom.gain": 3}`.

    Returns:
        For each trial, its name (`trial`), whether it `passed`, and a `message` that says what is wrong.
    """
    if not isinstance(plugin, str | type):
        raise InputError(f"give the class {type(plugin).__name__} itself; each trial makes its own instance")
    name = plugin if isinstance(plugin, str) else name_of(plugin)
    kind = load_class(name, kind="plug-in", built_in={}, base=object) if ":" in name or name is not plugin else None
    key = next((key for base, key in _KEYS.items() if kind and issubclass(kind, base)), None)
    if kind is None or key is None:
        bases = ", ".join(f"dynosim.{base.__name__}" for base in _KEYS)
        raise InputError(f"{name}: name a class as module:Class, and derive it from one of {bases}")
    changes = {**(overrides or {}), key: name}
    empty, _ = _trial("an empty scene", _EMPTY, changes, kind)
    crowded, first = _trial("a crowded scene", _CROWDED, changes, kind)
    if not crowded.passed:
        return [empty, crowded]
    again, second = _trial("the same seed twice", _CROWDED, changes, kind)
    return [empty, crowded, _compared(again.trial, first, second) if again.passed else again]


def _trial(trial: str, scene: Mapping[str, Any], changes: Mapping[str, Any], kind: type) -> tuple[Finding, list[Frame]]:
    scenario, frames, episode = load_scenario(scene, changes), [], None
    try:
        episode = Episode(scenario)
        for frame in episode:
            _check_covariances(frame, kind)
            frames.append(frame)
    except (Exception, SystemExit) as error:
        when = "while it was being made"
        if episode is not None:
            count = len(episode.simulation.people.ids)
            when = f"at {episode.simulation.time:g} s, with {count or 'no'} people about"
        return Finding(trial, False, f"{when}: {_explained(error)}"), frames
    result = episode.result()
    return Finding(trial, True, f"ran for {len(frames)} ticks of {result.tick_ms['median']:.1f} ms"), frames


def _explained(error: BaseException) -> str:
    """Our own message, or else the error at the last line of the user's code that it passed through."""
    if isinstance(error, DynosimError | NotImplementedError) and str(error):
        return str(error)
    steps = [step for step in traceback.extract_tb(error.__traceback__) if _is_the_users(Path(step.filename))]
    if not steps:
        return f"{type(error).__name__}: {error}; compare your methods' arguments and results with the base class's"
    step = steps[-1]
    return f"{type(error).__name__}: {error}\n{step.filename}, line {step.lineno}, in {step.name}: {step.line}"


def _is_the_users(path: Path) -> bool:
    return "site-packages" not in path.parts and not any(map(path.is_relative_to, _NOT_THE_USERS))


def _check_covariances(frame: Frame, kind: type) -> None:
    """Planners take their square roots, and would fail far from the cause."""
    if frame.belief is None or not issubclass(kind, Prior | Estimator):
        return
    belief = frame.belief
    stated = {"forecast's": belief.forecast.covariances}
    if issubclass(kind, Estimator):
        stated = {"pose's": belief.pose_covariance, "tracks'": belief.people.covariances} | stated
    for whose, matrices in stated.items():
        if not np.allclose(matrices, matrices.mT, atol=1e-6) or np.any(np.linalg.eigvalsh(matrices) < -1e-6):
            raise DynosimError(f"the {whose} covariances must be symmetric, with no negative variance in any direction")


def _compared(trial: str, first: list[Frame], second: list[Frame]) -> Finding:
    for ours, theirs in zip(first, second, strict=False):
        for (what, one), (_, other) in zip(_traces(ours), _traces(theirs), strict=False):
            if not np.array_equal(one, other):
                cure = "draw random numbers from self.context.rng, and keep no state in the class or its module"
                return Finding(trial, False, f"{what} differed at {ours.time:g} s; {cure}")
    return Finding(trial, True, "gave the same episode")


def _traces(frame: Frame) -> Iterator[tuple[str, Floats]]:
    """What plug-ins decide, in the order in which one can affect the next."""
    yield "people's positions", frame.people.positions
    if frame.belief is not None:
        yield "the robot's believed pose", frame.belief.pose
        yield "the tracks", frame.belief.people.positions
        yield "the forecasts", frame.belief.forecast.means
    if frame.plan is not None:
        command = frame.plan.command
        yield "the commands", np.array([command.v, command.omega, command.lateral])
