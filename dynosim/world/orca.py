"""Optimal reciprocal collision avoidance (van den Berg et al., 2011) among a world's walls, through RVO2."""

from typing import Any

import numpy as np
from pydantic import Field

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.errors import InputError
from dynosim.core.settings import NonNegative, Positive, Settings
from dynosim.world.walls import Walls, line_is_clear
from dynosim.world.world import World

_PARKING = 1e8  # metres away


class OrcaSettings(Settings):
    """The defaults are CrowdNav's."""

    margin: NonNegative = 0.01  # added to every radius
    time_horizon: Positive = 5.0
    wall_horizon: Positive = 0.5
    neighbour_distance: Positive = 10.0
    max_neighbours: int = Field(10, ge=1, le=1000)


class OrcaSolver:
    """RVO2 with a world's walls. Each call sets every agent afresh, so people may come and go."""

    def __init__(self, world: World, settings: OrcaSettings, dt: float) -> None:
        self._world, self._settings, self._dt = world, settings, dt
        # One for small scenes and, once it is needed, one for large, since parked agents cost time too.
        self._simulators, self._in_use = {True: _simulator(world, dt)}, [0, 0]

    def solve(
        self,
        positions: Floats,
        velocities: Floats,
        radii: Floats,
        preferred: Floats,
        max_speeds: Floats,
        count: int,
        *,
        horizons: Floats | None = None,
        ignores_last: Bools | None = None,
    ) -> Floats:
        """The new velocities of the first `count` agents.

        `horizons` gives each agent a time horizon of its own. Those in `ignores_last` overlook the last agent.
        """
        settings, walls = self._settings, self._world.walls
        horizons = np.full(len(radii), settings.time_horizon) if horizons is None else horizons
        columns = (positions, velocities, radii + settings.margin, preferred, max_speeds, horizons)
        agents = list(zip(*(column.tolist() for column in columns), strict=True))
        ignores_last = np.zeros(count, bool) if ignores_last is None else ignores_last
        if not (walls.rows or ignores_last.any()):
            return np.array(self._step(agents, count))
        neighbours, misled = _neighbours_in_sight(
            walls, np.array(positions), ignores_last, settings.neighbour_distance, settings.max_neighbours
        )
        if not misled.any():
            return np.array(self._step(agents, count))
        # RVO2 sees through walls, so whoever has a hidden neighbour is solved in a scene of only those in sight.
        shared = frozenset(neighbours[~misled].ravel().tolist()), np.flatnonzero(~misled).tolist()
        private: dict[frozenset[int], list[int]] = {}
        for agent, others in zip(np.flatnonzero(misled).tolist(), neighbours[misled].tolist(), strict=True):
            private.setdefault(frozenset([agent, -1, *others]), []).append(agent)
        solved = np.empty((count, 2))
        for present, movers in [shared, *sorted(private.items(), key=lambda scene: len(scene[0]))]:
            if movers:
                rows = movers + sorted(present.difference(movers, [-1]))
                solved[movers] = self._step([agents[row] for row in rows], len(movers))
        return solved

    def _step(self, agents: list[Any], count: int) -> list[tuple[float, float]]:
        settings, is_few = self._settings, len(agents) <= self._settings.max_neighbours + 1
        if is_few not in self._simulators:
            self._simulators[is_few] = _simulator(self._world, self._dt)
        simulator = self._simulators[is_few]
        # Agents are reused and spare ones parked: after `clear_agents`, RVO2's tree points at freed memory.
        for _ in range(simulator.get_num_agents(), len(agents)):
            horizons = settings.time_horizon, settings.wall_horizon
            simulator.add_agent((0, 0), settings.neighbour_distance, settings.max_neighbours, *horizons, 1.0, 1.0)
        for spare in range(len(agents), self._in_use[is_few]):
            simulator.set_agent_position(spare, (_PARKING * (spare + 1), _PARKING))
        self._in_use[is_few] = len(agents)
        for agent, (position, velocity, radius, wanted, speed, horizon) in enumerate(agents):
            simulator.set_agent_position(agent, position)
            simulator.set_agent_velocity(agent, velocity)
            simulator.set_agent_radius(agent, radius)
            if agent < count:
                simulator.set_agent_pref_velocity(agent, wanted)
                simulator.set_agent_max_speed(agent, speed)
                simulator.set_agent_time_horizon(agent, horizon)
        simulator.do_step()
        return [simulator.get_agent_velocity(agent).to_tuple() for agent in range(count)]


def _simulator(world: World, dt: float) -> Any:
    try:
        import pyrvo
    except ImportError:
        raise InputError(
            "orca needs the package pyrvo; install it with `pip install --no-deps pyrvo`. On ARM Linux that builds "
            "it from source, so first `apt install g++ python3-dev`. No other planner or crowd model needs it"
        ) from None
    simulator = pyrvo.RVOSimulator()
    simulator.set_time_step(dt)
    for x1, y1, x2, y2 in world.segments.tolist():
        if (x1, y1) != (x2, y2):
            simulator.add_obstacle([(x1, y1), (x2, y2)])
    simulator.process_obstacles()
    return simulator


@compiled
def _neighbours_in_sight(
    walls: Walls, positions: Floats, ignores_last: Bools, reach: float, most: int
) -> tuple[Ints, Bools]:
    """Each agent's nearest visible neighbours, padded with -1, and whether a hidden one is nearer than those."""
    count, total = len(ignores_last), len(positions)
    neighbours, misled = np.full((count, min(most, total)), -1), np.zeros(count, np.bool_)
    near, squares = np.empty(total, np.int64), np.empty(total)
    for agent in range(count):
        x, y = positions[agent, 0], positions[agent, 1]
        left = found = 0
        for other in range(total):
            near[left], squares[left] = other, (positions[other, 0] - x) ** 2 + (positions[other, 1] - y) ** 2
            left += other != agent and squares[left] < reach * reach
        while left and found < most:
            nearest = squares[:left].argmin()
            other, left = near[nearest], left - 1
            near[nearest], squares[nearest] = near[left], squares[left]
            is_ignored = ignores_last[agent] and other == total - 1
            if is_ignored or not line_is_clear(walls, x, y, positions[other, 0], positions[other, 1], 0.0):
                misled[agent] = True
            else:
                neighbours[agent, found] = other
                found += 1
    return neighbours, misled
