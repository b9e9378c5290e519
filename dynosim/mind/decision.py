"""What the mind hands back for each observation."""

from dataclasses import dataclass, field

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Manipulation, Plan
from dynosim.scene.speech.statements import Told


@dataclass(frozen=True, slots=True)
class Decision:
    """What the robot thinks after an observation, and what it wants done. Send `plan.command` to the wheels."""

    belief: Belief
    goal: Floats | None  # (2,), where it is making for; None if it has nowhere to go
    route: Floats | None  # (M, 2), the corners ahead, the goal last
    plan: Plan  # without a route, to stand still
    manipulation: Manipulation | None = None  # asked once; say how it went in a later `Observation.manipulated`
    replies: tuple[Told, ...] = ()  # one for each of the observation's sentences
    stage_ms: dict[str, float] = field(default_factory=dict)  # the time that each stage took
    arrived: bool = False  # it has come to rest within `goal_radius` of its last goal; true until the next order
