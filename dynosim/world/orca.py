"""Optimal reciprocal collision avoidance (van den Berg et al., 2011) among a world's walls, through RVO2."""

from typing import Any

import numpy as np
from pydantic import Field

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.errors import InputError
from dynosim.core.settings import NonNegative, Positive, Settings
from dynosim.world.walls import Walls, line_is_clear
from dynosim.world.world import World

_PARKING_DISTANCE = 1e8  # metres; unused agents are moved this far away, so that they affect nobody


class OrcaSettings(Settings):
    """The defaults are CrowdNav's."""

    margin: NonNegative = 0.01  # added to every radius
    time_horizon: Positive = 5.0
    wall_horizon: Positive = 0.5
    neighbour_distance: Positive = 10.0
    max_neighbours: int = Field(10, ge=1, le=1000)


class OrcaSolver:
    """RVO2 with a world's walls. Each call sets all agents again, so their number may change."""

    def __init__(self, world: World, settings: OrcaSettings, dt: float) -> None:
        self._world, self._settings, self._dt = world, settings, dt
        # One simulator for small scenes, and a second for large ones when needed, since parked agents also cost time.
        self._simulators, self._in_use = {True: _make_simulator(world, dt)}, [0, 0]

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
        ignores_rest: Bools | None = None,
    ) -> Floats:
        """The new velocities of the first `count` agents.

        `horizons` gives each a time horizon of its own. Those in `ignores_rest` ignore the agents after `count`.
        """
        settings, walls = self._settings, self._world.walls
        horizons = np.full(len(radii), settings.time_horizon) if horizons is None else horizons
        columns = (positions, velocities, radii + settings.margin, preferred, max_speeds, horizons)
        agents = list(zip(*(column.tolist() for column in columns), strict=True))
        ignores_rest = np.zeros(count, bool) if ignores_rest is None else ignores_rest
        if not (walls.rows or ignores_rest.any()):
            return np.array(self._step(agents, count))
        neighbours, has_hidden = _visible_neighbours(
            walls, np.array(positions), ignores_rest, settings.neighbour_distance, settings.max_neighbours
        )
        if not has_hidden.any():
            return np.array(self._step(agents, count))
        # RVO2 sees through walls, so an agent with a hidden neighbour is solved with only its visible neighbours.
        shared = frozenset(neighbours[~has_hidden].ravel().tolist()), np.flatnonzero(~has_hidden).tolist()
        private: dict[frozenset[int], list[int]] = {}
        for agent, others in zip(np.flatnonzero(has_hidden).tolist(), neighbours[has_hidden].tolist(), strict=True):
            private.setdefault(frozenset([agent, -1, *others]), []).append(agent)
        solved = np.empty((count, 2))
        for present, movers in [shared, *sorted(private.items(), key=lambda scene: len(scene[0]))]:
            if movers:
                rows = movers + sorted(present.difference(movers, [-1]))
                solved[movers] = self._step([agents[row] for row in rows], len(movers))
        return solved

    def _step(self, agents: list[Any], count: int) -> list[tuple[float, float]]:
        settings, is_small = self._settings, len(agents) <= self._settings.max_neighbours + 1
        if is_small not in self._simulators:
            self._simulators[is_small] = _make_simulator(self._world, self._dt)
        simulator = self._simulators[is_small]
        # Agents are reused and spare ones parked: after `clear_agents`, RVO2's tree points at freed memory.
        for _ in range(simulator.get_num_agents(), len(agents)):
            horizons = settings.time_horizon, settings.wall_horizon
            simulator.add_agent((0, 0), settings.neighbour_distance, settings.max_neighbours, *horizons, 1.0, 1.0)
        for spare in range(len(agents), self._in_use[is_small]):
            simulator.set_agent_position(spare, (_PARKING_DISTANCE * (spare + 1), _PARKING_DISTANCE))
        self._in_use[is_small] = len(agents)
        for agent, (position, velocity, radius, preferred, speed, horizon) in enumerate(agents):
            simulator.set_agent_position(agent, position)
            simulator.set_agent_velocity(agent, velocity)
            simulator.set_agent_radius(agent, radius)
            if agent < count:
                simulator.set_agent_pref_velocity(agent, preferred)
                simulator.set_agent_max_speed(agent, speed)
                simulator.set_agent_time_horizon(agent, horizon)
        simulator.do_step()
        return [simulator.get_agent_velocity(agent).to_tuple() for agent in range(count)]


def _make_simulator(world: World, dt: float) -> Any:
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
def _visible_neighbours(
    walls: Walls, positions: Floats, ignores_rest: Bools, reach: float, max_count: int
) -> tuple[Ints, Bools]:
    """Each agent's nearest visible neighbours, padded with -1, and whether a hidden agent is nearer than those."""
    count, total = len(ignores_rest), len(positions)
    neighbours, has_hidden = np.full((count, min(max_count, total)), -1), np.zeros(count, np.bool_)
    near, squares = np.empty(total, np.int64), np.empty(total)
    for agent in range(count):
        x, y = positions[agent, 0], positions[agent, 1]
        remaining = found = 0
        for other in range(total):
            near[remaining], squares[remaining] = other, (positions[other, 0] - x) ** 2 + (positions[other, 1] - y) ** 2
            remaining += other != agent and squares[remaining] < reach * reach
        while remaining and found < max_count:
            nearest = squares[:remaining].argmin()
            other, remaining = near[nearest], remaining - 1
            near[nearest], squares[nearest] = near[remaining], squares[remaining]
            is_ignored = ignores_rest[agent] and other >= count
            if is_ignored or not line_is_clear(walls, x, y, positions[other, 0], positions[other, 1], 0.0):
                has_hidden[agent] = True
            else:
                neighbours[agent, found] = other
                found += 1
    return neighbours, has_hidden
