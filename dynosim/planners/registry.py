"""Planners by name."""

from dynosim.core.plugins import load_class
from dynosim.planners.base import Planner

PLANNERS = {
    "mpc": "dynosim.planners.mpc:Mpc",
    "mppi": "dynosim.planners.mppi:Mppi",
    "dwa": "dynosim.planners.dwa:Dwa",
    "orca": "dynosim.planners.orca:Orca",
    "sfm": "dynosim.planners.sfm:SocialForce",
    "straight": "dynosim.planners.straight:Straight",
}


def planner_class(name: str) -> type[Planner]:
    return load_class(name, kind="planner", built_in=PLANNERS, base=Planner)
