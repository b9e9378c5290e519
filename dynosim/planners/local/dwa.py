"""The dynamic window approach (Fox et al., 1997), checked against people's forecast positions."""

import math
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats, compiled, uncompiled
from dynosim.core.dynamics import respond
from dynosim.core.geometry import length, wrap_all
from dynosim.core.interpolation import resample_forecast
from dynosim.core.records import Belief, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.local.base import BuiltInPlanner
from dynosim.planners.local.predictive import rollouts
from dynosim.planners.local.predictive.halting import knows_walls_behind, no_hazards
from dynosim.world.footprint import Footprint, gap_to_point, gap_to_walls
from dynosim.world.walls import Walls

_HEADING_TIME = 0.5  # seconds ahead at which the heading is judged
_ENOUGH_CLEARANCE = 0.8


class Dwa(BuiltInPlanner):
    """Holds one control for the whole horizon, and picks the best one that touches nothing."""

    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context)
        self._settings = context.settings.dwa
        self._times = rollouts.horizon_times(self._settings.horizon, context.dt)

    def propose(self, belief: Belief, route: Floats) -> Plan:
        context, settings, limits, pose = self.context, self._settings, self.limits, belief.pose
        control = rollouts.current_control(belief, limits)
        plans = np.repeat(self._window(control)[:, None], len(self._times), axis=1)
        poses = rollouts.roll_out(limits, no_hazards(self.body, knows_walls_behind(context)), pose, control, plans)
        # A robot that is within its margin already may go anywhere that is no nearer to a wall.
        wall_gap = (
            gap_to_walls(self.body, context.world.walls, pose[0], pose[1], pose[2], settings.wall_margin)[0] - 1e-6
        )
        arrival = 0.5 * context.goal_radius
        gaps, clear_for = _gaps(
            self.body,
            poses,
            resample_forecast(replace(belief.forecast, samples=None), belief.people.positions, self._times).means,
            belief.people.radii + settings.margin,
            context.world.walls,
            wall_gap,
            route[-1],
            arrival,
        )

        speeds = np.hypot(*plans[:, 0].T) if limits.holonomic else plans[:, 0, 0]
        wanted = float(np.hypot(*self.velocity_towards(route[0], belief, stop=len(route) == 1)))
        wanted = min(wanted, self.speed_limit(belief, route))
        judged = poses[:, min(round(_HEADING_TIME / context.dt), len(self._times)) - 1]
        headings = np.arctan2(plans[:, 0, 1], plans[:, 0, 0]) if limits.holonomic else judged[:, 2]
        if not limits.holonomic and context.robot.max_turn_acceleration:  # where the turn would come to rest
            headings = headings + plans[:, 0, 1] * np.abs(plans[:, 0, 1]) / (2 * context.robot.max_turn_acceleration)
        offset = route[0] - pose[:2]
        if not limits.holonomic:  # turn towards a point behind before speeding up
            wanted *= max(math.cos(math.atan2(offset[1], offset[0]) - pose[2]), 0.4 if limits.turning_radius else 0.0)
        elif np.hypot(*control) > limits.speed_change:  # the window is too small to hold a turn, so slow down for it
            wanted *= max(math.cos(math.atan2(offset[1], offset[0]) - math.atan2(control[1], control[0])), 0.0)
        aligned = 1 - np.abs(wrap_all(math.atan2(offset[1], offset[0]) - headings)) / math.pi
        scores = aligned + settings.speed_weight * (1 - np.abs(speeds - wanted) / limits.max_speed)
        scores += settings.clearance_weight * np.minimum(gaps / _ENOUGH_CLEARANCE, 1.0)
        # With nothing admissible, put the contact off for as long as possible and keep it shallow.
        best = int(np.argmax(np.where(gaps > 0, scores + 1e3, clear_for * context.dt + 3 * gaps)))
        command = rollouts.as_command(plans[best, 0], belief, context.robot, context.dt)
        return Plan(command, poses[best, :, :2].copy(), safe=bool(gaps[best] > 0))

    def _window(self, control: Floats) -> Floats:
        """A grid over the controls that can be reached in one tick."""
        # The bounds on each control alone; the rollout applies those that couple the two.
        limits = self.limits._replace(holonomic=False, turning_radius=0.0)
        if self.limits.holonomic:
            speed = limits.max_speed
            limits = limits._replace(max_reverse_speed=speed, max_turn_rate=speed, turn_change=limits.speed_change)
        last = (control[0], control[1], 0.0)
        low, high = (uncompiled(respond)(limits, (end, end, 0.0), last)[:2] for end in (-math.inf, math.inf))
        axes = np.linspace(low, high, self._settings.samples)
        return np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2)


@compiled
def _gaps(
    body: Footprint,
    poses: Floats,
    people: Floats,
    distances: Floats,
    walls: Walls,
    wall_margin: float,
    goal: Floats,
    arrival: float,
) -> tuple[Floats, Floats]:
    """Each path's smallest gap to anything until it arrives, and how many steps it stays clear."""
    gaps, clear_for = np.full(len(poses), _ENOUGH_CLEARANCE), np.zeros(len(poses))
    for path in range(len(poses)):
        for step in range(poses.shape[1]):
            x, y, heading = poses[path, step, 0], poses[path, step, 1], poses[path, step, 2]
            reach = max(wall_margin + max(gaps[path], 0.0), 0.0) + 1e-6
            gap = gap_to_walls(body, walls, x, y, heading, reach)[0] - wall_margin
            for person in range(len(people)):
                at_x, at_y = people[person, step, 0], people[person, step, 1]
                if length(x - at_x, y - at_y) - body.radius - distances[person] < gap:
                    gap = min(gap, gap_to_point(body, x, y, heading, at_x, at_y)[0] - distances[person])
            gaps[path] = min(gaps[path], gap)
            clear_for[path] += gaps[path] > 0
            if length(x - goal[0], y - goal[1]) < arrival:
                break
    return gaps, clear_for
