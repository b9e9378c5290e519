"""Optimal reciprocal collision avoidance (van den Berg et al., 2011), through the RVO2 library."""

import numpy as np
import pyrvo

from dynosim.agents.bodies import CrowdContext, CrowdModel
from dynosim.agents.settings import OrcaSettings
from dynosim.core.arrays import Floats
from dynosim.core.records import People, RobotState
from dynosim.world.world import World

_PARKING = 1e8  # metres away


class OrcaSolver:
    """RVO2 with a world's walls. Each call sets every agent afresh, so people may come and go."""

    def __init__(self, world: World, settings: OrcaSettings, dt: float) -> None:
        self._settings = settings
        self._simulator = pyrvo.RVOSimulator()
        self._simulator.set_time_step(dt)
        for x1, y1, x2, y2 in world.segments.tolist():
            if (x1, y1) != (x2, y2):
                self._simulator.add_obstacle([(x1, y1), (x2, y2)])
        self._simulator.process_obstacles()

    def solve(
        self,
        positions: Floats,
        velocities: Floats,
        radii: Floats,
        preferred: Floats,
        max_speeds: Floats,
        count: int,
    ) -> Floats:
        """The new velocities of the first `count` agents."""
        simulator, settings = self._simulator, self._settings
        # Agents are reused and spare ones parked: after `clear_agents`, RVO2's tree points at freed memory.
        for _ in range(simulator.get_num_agents(), len(positions)):
            horizons = settings.time_horizon, settings.wall_horizon
            simulator.add_agent((0, 0), settings.neighbour_distance, settings.max_neighbours, *horizons, 1.0, 1.0)
        for spare in range(len(positions), simulator.get_num_agents()):
            simulator.set_agent_position(spare, (_PARKING * (spare + 1), _PARKING))
        columns = (positions, velocities, radii + settings.margin, preferred, max_speeds)
        for agent, (position, velocity, radius, wanted, speed) in enumerate(
            zip(*(c.tolist() for c in columns), strict=True)
        ):
            simulator.set_agent_position(agent, position)
            simulator.set_agent_velocity(agent, velocity)
            simulator.set_agent_radius(agent, radius)
            simulator.set_agent_pref_velocity(agent, wanted)
            simulator.set_agent_max_speed(agent, speed)
        simulator.do_step()
        return np.array([simulator.get_agent_velocity(agent).to_tuple() for agent in range(count)])


class OrcaCrowd(CrowdModel):
    def __init__(self, context: CrowdContext) -> None:
        super().__init__(context)
        self._solver = OrcaSolver(context.world, context.settings.orca, context.dt)

    def set_world(self, world: World) -> None:
        super().set_world(world)
        self._solver = OrcaSolver(world, self.context.settings.orca, self.context.dt)

    def velocities(self, people: People, desired: Floats, robot: RobotState | None) -> Floats:
        # Someone standing still may still step aside, at the crowd's slowest walking speed.
        speeds = np.maximum(np.hypot(*desired.T), self.context.settings.speed[0])
        # RVO2 divides by the distance between two people, so those on one spot are nudged apart.
        positions = people.positions + 1e-4 * np.sin(people.ids[:, None] * [1.0, 2.4])
        agents = [positions, people.velocities, people.radii, desired, speeds]
        if robot is not None:
            extra = [robot.pose[:2], robot.velocity, robot.radius, robot.velocity, 0.0]
            agents = [np.concatenate([column, [value]]) for column, value in zip(agents, extra, strict=True)]
        return self._solver.solve(agents[0], agents[1], agents[2], agents[3], agents[4], len(desired))
