"""A planner of your own. From this folder:

dynosim evaluate crossing --planner my_planner:Sidestep --planner mpc --set planners.safety=true --out out/sidestep

`planners.safety` gives it the delay compensation, recovery and collision monitor that the built-in planners have.
"""

import numpy as np

import dynosim


class Sidestep(dynosim.Planner):
    """Tries a fan of straight lines, and takes the one that ends nearest the route and touches nobody."""

    def plan(self, belief: dynosim.Belief, route: np.ndarray) -> dynosim.Command:
        robot, here, forecast = self.context.robot, belief.pose[:2], belief.forecast
        direct = self.velocity_towards(route[0], belief, stop=len(route) == 1)
        turns = np.outer([1.0, 0.5], np.exp(1j * np.linspace(-1.2, 1.2, 13))).ravel()
        fan = complex(*direct) * np.append(turns, 0)
        velocities = np.column_stack([fan.real, fan.imag])

        paths = here + velocities[:, None] * forecast.times[:, None]  # (velocities, steps, 2)
        distances = np.linalg.norm(paths[:, None] - forecast.means, axis=3)  # (velocities, people, steps)
        overlaps = np.maximum(belief.people.radii[:, None] + robot.radius + 0.3 - distances, 0)
        blocked = [not self.context.world.line_is_clear(here, here + 0.5 * v, robot.radius) for v in velocities]

        costs = np.linalg.norm(velocities - direct, axis=1) + (overlaps / forecast.times).sum(axis=(1, 2))
        return self.follow(velocities[np.argmin(costs + 100 * np.array(blocked))], belief)
