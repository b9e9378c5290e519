"""What the mind hands back for each observation."""

from dataclasses import dataclass, field

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Manipulation, Plan
from dynosim.scene.sentences import SentenceResult


@dataclass(frozen=True, slots=True)
class Decision:
    """The robot's belief and plan after an observation. Send `plan.command` to the wheels."""

    belief: Belief
    goal: Floats | None  # (2,), the present goal or waypoint; None without an order
    route: Floats | None  # (M, 2), the corners ahead, the goal last
    plan: Plan  # a zero command if there is no route
    manipulation: Manipulation | None = None  # requested once; report the result in a later `Observation.manipulated`
    replies: tuple[SentenceResult, ...] = ()  # one for each of the observation's sentences
    stage_ms: dict[str, float] = field(default_factory=dict)  # the time that each stage took
    arrived: bool = False  # it has come to rest within `goal_radius` of its last goal; true until the next order
    warning: str | None = None  # a fault in the sensors' data, and whether it slows or stops the robot
