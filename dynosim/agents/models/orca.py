"""People who move by ORCA, as in CrowdNav."""

import numpy as np

from dynosim.agents.bodies import CrowdContext, CrowdModel
from dynosim.core.arrays import Floats
from dynosim.core.records import People, RobotState
from dynosim.world.orca import OrcaSolver
from dynosim.world.world import World

_NARROWS_HORIZON = 0.5  # seconds; looking further ahead, a crowd freezes before an empty door


class OrcaCrowd(CrowdModel):
    """Each person takes the velocity nearest to the one that they want, of those that do half of the avoiding."""

    def __init__(self, context: CrowdContext) -> None:
        super().__init__(context)
        self._solver = OrcaSolver(context.world, context.settings.orca, context.dt)

    def set_world(self, world: World) -> None:
        super().set_world(world)
        self._solver = OrcaSolver(world, self.context.settings.orca, self.context.dt)

    def velocities(self, people: People, desired: Floats, robot: RobotState | None) -> Floats:
        settings = self.context.settings
        # Someone standing still may still step aside, at the crowd's slowest walking speed.
        speeds = np.maximum(np.hypot(*desired.T), settings.speed[0])
        # RVO2 divides by the distance between two people, so those on one spot are nudged apart.
        positions = people.positions + 1e-4 * np.sin(people.ids[:, None] * [1.0, 2.4])
        usual = settings.orca.time_horizon
        horizons = np.where(self.near_narrows, min(usual, max(_NARROWS_HORIZON, 2 * self.context.dt)), usual)
        agents = [positions, people.velocities, people.radii, desired, speeds, horizons]
        if robot is not None:
            extra = [robot.pose[:2], robot.velocity, robot.radius, robot.velocity, 0.0, usual]
            agents = [np.concatenate([column, [value]]) for column, value in zip(agents, extra, strict=True)]
        heedless = ~self.heeds_robot if robot else None
        positions, velocities, radii, preferred, speeds, horizons = agents
        solved = self._solver.solve(
            positions, velocities, radii, preferred, speeds, len(desired), horizons=horizons, ignores_last=heedless
        )
        return self._short_of(robot, people, solved) if robot and self.near_narrows.any() else solved

    def _short_of(self, robot: RobotState, people: People, velocities: Floats) -> Floats:
        """In a crush before a door no velocity is safe, and ORCA's compromise would press people into the robot."""
        towards = robot.pose[:2] - people.positions
        distances = np.maximum(np.hypot(*towards.T), 1e-9)
        closing = (velocities * towards).sum(axis=1) / distances
        allowed = np.maximum(distances - people.radii - robot.radius - 0.01, 0.0) / (2 * self.context.dt)
        too_fast = self.near_narrows & self.heeds_robot & (closing > allowed)
        velocities[too_fast] *= (allowed[too_fast] / closing[too_fast])[:, None]
        return velocities
