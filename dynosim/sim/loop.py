"""One tick of the closed loop, for episodes and for the learning environments alike."""

from collections.abc import Mapping, Sequence
from typing import Generic, Protocol, TypeVar

from dynosim.core.clock import StageClock
from dynosim.core.records import Command, Manipulation, Plan
from dynosim.sim.frames import Frame
from dynosim.sim.robots import SimulatedRobot
from dynosim.sim.simulation import Simulation


class Driver(Protocol):
    """What the loop needs of each robot's pilot."""

    robot: SimulatedRobot
    manipulation: Manipulation | None

    def perceive(self, *, plan: bool) -> Frame: ...

    def finish(self, frame: Frame, plan: Plan | None, stage_ms: Mapping[str, float]) -> Frame: ...


AnyDriver = TypeVar("AnyDriver", bound=Driver)


class Loop(Generic[AnyDriver]):
    """Call `perceive` and `act` in turn. Both give a frame for each robot, and take choices by the robots' numbers."""

    def __init__(self, simulation: Simulation, pilots: list[AnyDriver]) -> None:
        self.simulation, self.pilots = simulation, pilots
        self.stage_ms: dict[str, float] = {}  # the simulator's own time in the last `act`

    def perceive(self, plans: Mapping[int, bool]) -> list[Frame]:
        """Sense and decide. A robot's planner runs unless `plans` says False."""
        return [pilot.perceive(plan=plans.get(number, True)) for number, pilot in enumerate(self.pilots)]

    def act(self, frames: Sequence[Frame], given: Mapping[int, Plan], *, is_last: bool = False) -> list[Frame]:
        """Move by the `given` plans, or else by the frames' own. After the last frames, nothing moves."""
        plans, clock = [given.get(number, frame.plan) for number, frame in enumerate(frames)], StageClock()
        if not is_last:
            for pilot in self.pilots:
                if pilot.manipulation is not None:
                    self.simulation.manipulate(pilot.robot, pilot.manipulation)
            self.simulation.step(*[plan.command if plan else Command() for plan in plans])
            clock.lap("crowd")
        self.stage_ms = clock.stage_ms
        return [pilot.finish(frames[n], plans[n], clock.stage_ms) for n, pilot in enumerate(self.pilots)]
