"""A policy trained in the environment, as a planner."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.records import Belief, Command
from dynosim.core.settings import validated
from dynosim.planners.base import Planner, PlannerContext
from dynosim.planners.policy.observations import ObservationSettings, Observer, Vector, decode_action
from dynosim.planners.policy.policy_file import Policy, load_policy


class PolicyPlanner(Planner):
    """A learned policy. Any planner's name that ends in `.onnx` is a file from `save_policy`, which this class runs.

    For another kind of policy, set `observation`, `people`, `beams` and `scans` as in training, and override `act`.
    A subclass may instead set `policy_file`. A policy trained on the truth gets the belief in the same layout.
    """

    observation: str | Sequence[str] = "belief"
    people = 8
    beams = 64
    scans = 3
    policy_file: str | Path | None = None
    __policy: Policy | None = None
    __observer: Observer | None = None

    def __init__(self, context: PlannerContext | None = None) -> None:
        super().__init__(context)
        if hasattr(self, "context") and type(self).act is PolicyPlanner.act and self.policy_file is not None:
            self.__loaded()  # so that a wrong file is reported before the robot moves

    def act(self, observation: Any) -> Vector:
        """The action, two numbers from -1 to 1, for an observation in the environment's layout."""
        return self.__loaded().act(observation)

    def plan(self, belief: Belief, route: Floats) -> Command:
        """The command for `act`'s answer to the belief and the route ahead."""
        observer = self.__observer
        if observer is None:
            observer = Observer(self.__settings(), self.context.robot)
            object.__setattr__(self, "_PolicyPlanner__observer", observer)  # even on a frozen dataclass
        return decode_action(self.act(observer.observe(belief, route)), self.context.robot)

    def __settings(self) -> ObservationSettings:
        if self.policy_file is not None:
            return self.__loaded().card
        # A flat vector uses only the first two, and a subclass may have a `beams` or `scans` of another meaning.
        names = ["observation", "people", *(() if isinstance(self.observation, str) else ("beams", "scans"))]
        return validated(ObservationSettings, {name: getattr(self, name) for name in names}, type(self).__name__)

    def __loaded(self) -> Policy:
        if self.policy_file is None:
            raise NotImplementedError(f"{type(self).__name__} must define act(observation), or set policy_file")
        if self.__policy is None:
            policy, context = load_policy(Path(self.policy_file)), self.context
            if policy.card.holonomic not in (None, context.robot.holonomic):
                kind = "holonomic robot" if policy.card.holonomic else "unicycle or a car"
                raise InputError(
                    f"{self.policy_file}: its actions are for a {kind}, but robot.kinematics is "
                    f"{context.robot.kinematics}; use a robot of the kind that it was trained on"
                )
            policy.check(context.sensors.lidar.beams)
            self.__policy = policy
        return self.__policy
