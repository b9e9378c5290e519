"""The floor to compare against."""

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, Plan
from dynosim.planners.local.base import BuiltInPlanner


class Straight(BuiltInPlanner):
    """Follows the route as fast as the walls allow, whoever is in the way."""

    avoids_people = False

    def propose(self, belief: Belief, route: Floats) -> Plan:
        return self.steer(self.velocity_towards(route[0], belief, stop=len(route) == 1), belief, route)
