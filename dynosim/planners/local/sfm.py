"""The robot as a social force agent, with the elliptical specification of Johansson et al. (2007)."""

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Plan
from dynosim.planners.local.base import BuiltInPlanner
from dynosim.world.walls import MAX_CONTACTS, contacts

_WALL_REACH = 1.5


class SocialForce(BuiltInPlanner):
    """The command is the velocity at which the pull of the goal would balance the repulsions."""

    def propose(self, belief: Belief, route: Floats) -> Plan:
        wanted = self.velocity_towards(route[0], belief, stop=len(route) == 1)
        return self.steer(wanted + self._from_people(belief) + self._from_walls(belief), belief, route)

    def _from_people(self, belief: Belief) -> Floats:
        settings, people = self.context.settings.sfm, belief.people
        now = belief.pose[:2] - people.positions
        stride = (people.velocities - self.velocity(belief)) * settings.anticipation
        later = now - stride
        distance, later_distance = (np.maximum(np.hypot(*offset.T), 1e-6) for offset in (now, later))
        minor = 0.5 * np.sqrt(np.maximum((distance + later_distance) ** 2 - (stride**2).sum(axis=1), 1e-6))
        push = settings.strength * np.exp(
            np.minimum((people.radii + self.radii_towards_people(belief) - minor) / settings.range, 3)
        )
        direction = now / distance[:, None] + later / later_distance[:, None]
        return np.asarray(push @ (direction / np.maximum(np.hypot(*direction.T), 1e-6)[:, None]))

    def _from_walls(self, belief: Belief) -> Floats:
        settings, surfaces = self.context.settings.sfm, np.empty((MAX_CONTACTS, 3))
        surfaces = surfaces[: contacts(self.context.world.walls, belief.pose[0], belief.pose[1], _WALL_REACH, surfaces)]
        push = settings.wall_strength * np.exp((self.context.robot.half_width - surfaces[:, 2]) / settings.wall_range)
        # The pull of the goal is the robot's top speed, so a slow robot could not get through a door otherwise.
        return np.asarray(push @ surfaces[:, :2]) * min(self.context.robot.max_speed, 1.0)
