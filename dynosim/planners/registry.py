"""Planners by name."""

from collections.abc import Iterable, Sequence

from dynosim.core.errors import warn
from dynosim.core.plugins import load_class, reads
from dynosim.planners.base import Planner
from dynosim.planners.local.base import BuiltInPlanner
from dynosim.planners.policy.planner import PolicyPlanner
from dynosim.planners.settings import PlannerSettings

PLANNERS = {
    "mpc": "dynosim.planners.local.predictive.mpc:Mpc",
    "mppi": "dynosim.planners.local.predictive.mppi:Mppi",
    "dwa": "dynosim.planners.local.baselines:Dwa",
    "orca": "dynosim.planners.local.baselines:Orca",
    "sfm": "dynosim.planners.local.baselines:SocialForce",
    "straight": "dynosim.planners.local.baselines:Straight",
}


def is_policy_file(name: str) -> bool:
    return name.lower().endswith(".onnx")


def planner_class(name: str) -> type[Planner]:
    """From a built-in name, the path of a policy file, or `module:Class`."""
    if is_policy_file(name):
        return type(PolicyPlanner.__name__, (PolicyPlanner,), {"policy_file": name})
    return load_class(name, kind="planner", built_in=PLANNERS, base=Planner)


def has_safety(planner: type[Planner], settings: PlannerSettings) -> bool:
    """Whether the Controller runs this planner inside state prediction, recovery and the collision monitor."""
    return issubclass(planner, BuiltInPlanner) if settings.safety is None else settings.safety


def warn_of_idle_settings(keys: Iterable[str], planners: Sequence[str]) -> None:
    """Warn of keys under `planners` that none of these planners reads."""
    for key in keys:
        block, section, *_ = [*key.split("."), ""]
        if block != "planners" or section not in (*PLANNERS, "custom"):
            continue
        own = [planner_class(name) for name in planners if name not in PLANNERS]
        if section not in planners and not any(section == "custom" or reads(kind, section) for kind in own):
            warn(f"{key} has no effect on {' or '.join(planners)}")
