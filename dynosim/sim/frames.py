"""One tick of an episode, as seen from outside."""

from dataclasses import dataclass, field

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Command, Observation, People, Plan, RobotState

STAGES = ("crowd", "sensors", "tracker", "forecast", "planner")


@dataclass(frozen=True, slots=True)
class Frame:
    """The truth at `time`, what the robot made of it, and what it did until the next frame.

    Without a robot, only `time`, `people` and `stage_ms` are set. The last frame has no plan.
    """

    time: float
    people: People
    stage_ms: dict[str, float]
    robot: RobotState | None = None
    observation: Observation | None = None
    belief: Belief | None = None
    goal: Floats | None = None
    route: Floats | None = None
    plan: Plan | None = None
    motion: Command = field(default_factory=Command)  # the plan's command, within the robot's limits
