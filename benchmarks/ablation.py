"""The MPC on the `field` suite, with each of its parts taken away in turn. `DYNOSIM_FIELD_SEEDS` sets the seeds."""

from typing import Any

from benchmarks.common import sized
from benchmarks.field import episodes, show_pooled

# The suite's robots learn no flow unless they are told to, so that part is added instead.
PARTS: dict[str, dict[str, Any]] = {
    "the MPC": {},
    "no learned prior": {"prior": "cvm"},
    "no covariances": {"planners.mpc.risk": 0.5},
    "no modes": {"planners.mpc.modes": False},
    "no caution at occlusions": {"planners.mpc.hidden_speed": 0},
    "with a flow map, learned on the way": {"flow.learn": True},
}


def main() -> None:
    show_pooled("Ablation", {name: episodes("mpc", PARTS[name]) for name in list(PARTS)[sized(0, -1) :]})
