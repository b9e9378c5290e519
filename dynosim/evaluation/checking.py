"""Short trials that find faults in a plug-in before a long run uses it."""

import sysconfig
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.agents.bodies import CrowdModel
from dynosim.control.controller import checked_plan
from dynosim.core.arrays import Floats
from dynosim.core.errors import DynosimError, InputError
from dynosim.core.plugins import load_class, name_of
from dynosim.core.records import Belief, Plan
from dynosim.forecasting.base import Prior
from dynosim.mind.estimator import Estimator
from dynosim.planners.base import Planner
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame
from dynosim.sim.scenarios.loading import dotted, load_scenario

# The scenario key that selects each kind of plug-in.
_PLUGIN_KEYS = {Planner: "planner", Prior: "prior", Estimator: "perception", CrowdModel: "crowd.model"}
_EMPTY_SCENE: dict[str, Any] = {"time_limit": 3, "planner": "sfm", "prior": "cvm", "robot": {"goal": [4, 1]}}
_CROWDED_SCENE = _EMPTY_SCENE | {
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
# Tracebacks skip these folders, to point at the user's own code.
_LIBRARY_FOLDERS = (Path(__file__).parent.parent, Path(sysconfig.get_path("stdlib")))


@dataclass(frozen=True, slots=True)
class Finding:
    """The result of one trial."""

    trial: str
    passed: bool
    message: str


def check(plugin: str | type, overrides: Mapping[str, Any] | None = None) -> list[Finding]:
    """Try a planner, prior, estimator or crowd model on an empty scene, a crowded one, and one seed twice.

    Args:
        plugin: The class, or its name as `module:Class`.
        overrides: Scenario keys for every trial, such as `{"planners.custom.gain": 3}`. A planner runs with
            `planners.safety: true`, unless that key is given.

    Returns:
        For each trial, its name (`trial`), whether it `passed`, and a `message` that says what is wrong.
    """
    if not isinstance(plugin, str | type):
        raise InputError(f"give the class {type(plugin).__name__} itself; each trial makes its own instance")
    name = plugin if isinstance(plugin, str) else name_of(plugin)
    kind = load_class(name, kind="plug-in", built_in={}, base=object) if ":" in name or name is not plugin else None
    key = next((key for base, key in _PLUGIN_KEYS.items() if kind and issubclass(kind, base)), None)
    if kind is None or key is None:
        bases = ", ".join(f"dynosim.{base.__name__}" for base in _PLUGIN_KEYS)
        raise InputError(f"{name}: name a class as module:Class, and derive it from one of {bases}")
    changes = {**(overrides or {}), key: name}
    if key == "planner" and "planners.safety" not in dotted(changes):
        changes["planners.safety"] = True
    empty, _ = _run_trial("an empty scene", _EMPTY_SCENE, changes, kind)
    crowded, first = _run_trial("a crowded scene", _CROWDED_SCENE, changes, kind)
    if not crowded.passed:
        return [empty, crowded]
    repeat, second = _run_trial("the same seed twice", _CROWDED_SCENE, changes, kind)
    return [empty, crowded, _compare_runs(repeat.trial, first, second) if repeat.passed else repeat]


def _run_trial(
    trial: str, scene: Mapping[str, Any], changes: Mapping[str, Any], kind: type
) -> tuple[Finding, list[Frame]]:
    scenario, frames, episode = load_scenario(scene, changes), [], None
    try:
        episode = Episode(scenario)
        own_plans = _record_plans(episode.planner) if episode.planner else []
        for frame in episode:
            _check_covariances(frame, kind)
            frames.append(replace(frame, plan=own_plans.pop()) if own_plans else frame)
    except (Exception, SystemExit) as error:
        when = "during construction"
        if episode is not None:
            count = len(episode.simulation.people.ids)
            when = f"at {episode.simulation.time:g} s, with {count or 'no'} people present"
        return Finding(trial, False, f"{when}: {_describe_error(error)}"), frames
    result = episode.result()
    return Finding(trial, True, f"ran for {len(frames)} ticks of {result.tick_ms['median']:.1f} ms"), frames


def _record_plans(planner: Planner) -> list[Plan]:
    """A list that receives the planner's own plans. The safety stages could hide a difference by clipping them."""
    plans, plan = [], planner.plan

    def record(belief: Belief, route: Floats) -> Plan:
        plans.append(checked_plan(plan(belief, route)))
        return plans[-1]

    object.__setattr__(planner, "plan", record)  # also works on a frozen dataclass
    return plans


def _describe_error(error: BaseException) -> str:
    """The message of a dynosim error. For other errors, adds the last line of the user's code in the traceback."""
    if isinstance(error, DynosimError | NotImplementedError) and str(error):
        return str(error)
    steps = [step for step in traceback.extract_tb(error.__traceback__) if _is_user_code(Path(step.filename))]
    if not steps:
        return f"{type(error).__name__}: {error}; compare your methods' arguments and results with the base class's"
    step = steps[-1]
    return f"{type(error).__name__}: {error}\n{step.filename}, line {step.lineno}, in {step.name}: {step.line}"


def _is_user_code(path: Path) -> bool:
    return "site-packages" not in path.parts and not any(map(path.is_relative_to, _LIBRARY_FOLDERS))


def _check_covariances(frame: Frame, kind: type) -> None:
    """Planners take square roots of covariances, so an invalid one would fail far from its cause."""
    if frame.belief is None or not issubclass(kind, Prior | Estimator):
        return
    belief = frame.belief
    covariances = {"forecast's": belief.forecast.covariances}
    if issubclass(kind, Estimator):
        covariances = {"pose's": belief.pose_covariance, "tracks'": belief.people.covariances} | covariances
    for owner, matrices in covariances.items():
        if not np.allclose(matrices, matrices.mT, atol=1e-6) or np.any(np.linalg.eigvalsh(matrices) < -1e-6):
            raise DynosimError(f"the {owner} covariances must be symmetric, with no negative variance in any direction")


def _compare_runs(trial: str, first: list[Frame], second: list[Frame]) -> Finding:
    for frame_a, frame_b in zip(first, second, strict=False):
        for (what, one), (_, other) in zip(_outputs(frame_a), _outputs(frame_b), strict=False):
            if not np.array_equal(one, other):
                advice = "draw random numbers from self.context.rng, and keep no state in the class or its module"
                return Finding(trial, False, f"{what} differed at {frame_a.time:g} s; {advice}")
    return Finding(trial, True, "gave the same episode")


def _outputs(frame: Frame) -> Iterator[tuple[str, Floats]]:
    """The outputs of plug-ins in pipeline order, so that the first difference names the cause."""
    yield "people's positions", frame.people.positions
    if frame.belief is not None:
        yield "the robot's believed pose", frame.belief.pose
        yield "the tracks", frame.belief.people.positions
        yield "the forecasts", frame.belief.forecast.means
    if frame.plan is not None:
        command = frame.plan.command
        yield "the commands", np.array([command.v, command.omega, command.lateral])
