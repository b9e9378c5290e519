"""People who move by ORCA, as in CrowdNav."""

import numpy as np

from dynosim.agents.bodies import CrowdContext, CrowdModel
from dynosim.core.arrays import Floats
from dynosim.core.records import People, RobotState
from dynosim.world.orca import OrcaSolver
from dynosim.world.world import World

_NARROWS_HORIZON = 0.5  # seconds; with a longer horizon, a crowd freezes in front of an empty door


class OrcaCrowd(CrowdModel):
    """Each person takes the collision-free velocity nearest to the desired one, and does half of the avoiding."""

    def __init__(self, context: CrowdContext) -> None:
        super().__init__(context)
        self._solver = OrcaSolver(context.world, context.settings.orca, context.dt)

    def set_world(self, world: World) -> None:
        super().set_world(world)
        self._solver = OrcaSolver(world, self.context.settings.orca, self.context.dt)

    def velocities(self, people: People, desired: Floats, robot: RobotState | None) -> Floats:
        settings = self.context.settings
        # A standing person may step aside, at the crowd's slowest walking speed.
        speeds = np.maximum(np.hypot(*desired.T), settings.speed[0])
        # RVO2 divides by the distance between two people, so coincident people are moved slightly apart.
        positions = people.positions + 1e-4 * np.sin(people.ids[:, None] * [1.0, 2.4])
        horizon = settings.orca.time_horizon
        horizons = np.where(self.near_narrows, min(horizon, max(_NARROWS_HORIZON, 2 * self.context.dt)), horizon)
        agents = [positions, people.velocities, people.radii, desired, speeds, horizons]
        for each in self.robots:
            extra = [each.pose[:2], each.velocity, each.radius, each.velocity, 0.0, horizon]
            agents = [np.concatenate([column, [value]]) for column, value in zip(agents, extra, strict=True)]
        unaware = ~self.heeds_robot if robot else None
        starts, velocities, radii, preferred, speeds, horizons = agents
        solved = self._solver.solve(
            starts, velocities, radii, preferred, speeds, len(desired), horizons=horizons, ignores_rest=unaware
        )
        for each in self.robots if self.near_narrows.any() else ():
            solved = self._stop_at_robot(each, people, solved)
        return solved

    def _stop_at_robot(self, robot: RobotState, people: People, velocities: Floats) -> Floats:
        """Limit the speed towards the robot. In a jam no velocity is safe, and ORCA's fallback can hit the robot."""
        towards = robot.pose[:2] - people.positions
        distances = np.maximum(np.hypot(*towards.T), 1e-9)
        closing = (velocities * towards).sum(axis=1) / distances
        allowed = np.maximum(distances - people.radii - robot.radius - 0.01, 0.0) / (2 * self.context.dt)
        too_fast = self.near_narrows & self.heeds_robot & (closing > allowed)
        velocities[too_fast] *= (allowed[too_fast] / closing[too_fast])[:, None]
        return velocities
