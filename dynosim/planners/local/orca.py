"""The robot as an ORCA agent, as in CrowdNav."""

import math

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.base import BuiltInPlanner
from dynosim.world.orca import OrcaSolver
from dynosim.world.world import World

_ROAMING = 1.5  # metres that it may move before RVO2 is given the walls around it afresh


class Orca(BuiltInPlanner):
    def __init__(self, context: PlannerContext) -> None:
        # The published baseline is holonomic, and nothing but ORCA keeps it from people.
        self.avoids_people = not context.robot.holonomic
        super().__init__(context)
        self._solver = OrcaSolver(World(), context.settings.orca, context.dt)
        self._built_for = World()
        self._built_at: Floats = np.zeros(2)

    def propose(self, belief: Belief, route: Floats) -> Plan:
        robot, people = self.context.robot, belief.people
        offset = route[0] - belief.pose[:2]
        distance = max(float(np.hypot(*offset)), 1e-9)
        # CrowdNav's agents slow down one second from their goal.
        speed = robot.max_speed if len(route) > 1 else min(robot.max_speed, distance)
        # ORCA knows only discs, so what the footprint adds towards a person is added to that person's radius.
        radii = people.radii + np.maximum(self.radii_towards_people(belief) - robot.half_width, 0.0)
        velocity = self._solver_at(belief.pose[:2]).solve(
            np.vstack([belief.pose[:2], people.positions]),
            np.vstack([self.velocity(belief), people.velocities]),
            np.append(robot.half_width, radii),
            np.vstack([offset * speed / distance, people.velocities]),
            np.full(len(people.ids) + 1, robot.max_speed),
            count=1,
        )[0]
        return self.steer(np.nan_to_num(velocity), belief, route)  # RVO2 gives NaN exactly on top of someone

    def _solver_at(self, position: Floats) -> OrcaSolver:
        """RVO2 is slow to index walls, and the world may change at every tick, so it gets only those nearby."""
        world, settings, robot = self.context.world, self.context.settings.orca, self.context.robot
        is_current = world is self._built_for and math.dist(position, self._built_at) < _ROAMING
        if not (is_current or (world.is_open and self._built_for.is_open)):
            reach = _ROAMING + robot.radius + settings.margin + max(settings.wall_horizon * robot.max_speed, 3.0)
            ends = world.segments.reshape(-1, 2, 2) - position
            near = ((ends.min(axis=1) < reach) & (ends.max(axis=1) > -reach)).all(axis=1)
            self._solver = OrcaSolver(World(world.segments[near]), settings, self.context.dt)
            self._built_for, self._built_at = world, position.copy()
        return self._solver
