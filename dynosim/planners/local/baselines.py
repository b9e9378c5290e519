"""The planners to compare against: straight-line driving, DWA, ORCA and social forces."""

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
from dynosim.world.footprint import Footprint, gap_to_point, gap_to_walls
from dynosim.world.orca import OrcaSolver
from dynosim.world.walls import MAX_CONTACTS, Walls, contacts
from dynosim.world.world import World

_HEADING_TIME = 0.5  # s ahead at which DWA scores the heading
_ENOUGH_CLEARANCE = 0.8  # m; more earns no further score
_REBUILD_DISTANCE = 1.5  # m that the robot may move before RVO2 gets the nearby walls again
_WALL_REACH = 1.5  # m; the social force of a wall further away is negligible


class Straight(BuiltInPlanner):
    """Follows the route as fast as the walls allow, and ignores people."""

    avoids_people = False

    def propose(self, belief: Belief, route: Floats) -> Plan:
        return self.steer(self.velocity_towards(route[0], belief, stop=len(route) == 1), belief, route)


class Dwa(BuiltInPlanner):
    """The dynamic window approach (Fox et al., 1997), checked against people's forecast positions."""

    def __init__(self, context: PlannerContext) -> None:
        super().__init__(context)
        self._settings = context.settings.dwa
        self._times = rollouts.horizon_times(self._settings.horizon, context.dt)

    def propose(self, belief: Belief, route: Floats) -> Plan:
        context, settings, limits, pose = self.context, self._settings, self.limits, belief.pose
        control = rollouts.current_control(belief, limits)
        window = self._window(control)
        if not (limits.holonomic or rollouts.knows_walls_behind(context)):
            window[:, 0] = window[:, 0].clip(0.0)
        poses = rollouts.roll_out(limits, np.concatenate([pose, control]), window, len(self._times))
        plans = poses[..., 3:]
        # A robot that starts inside its margin may move anywhere that is no closer to a wall.
        wall_gap = (
            gap_to_walls(self.body, context.world.walls, pose[0], pose[1], pose[2], settings.wall_margin)[0] - 1e-6
        )
        arrival = 0.5 * context.goal_radius
        gaps, clear_for = _path_gaps(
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
        scored = poses[:, min(round(_HEADING_TIME / context.dt), len(self._times)) - 1]
        headings = np.arctan2(plans[:, 0, 1], plans[:, 0, 0]) if limits.holonomic else scored[:, 2]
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
        # With nothing admissible, delay the contact for as long as possible, and keep it shallow.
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
def _path_gaps(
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


class Orca(BuiltInPlanner):
    """The robot as an ORCA agent, as in CrowdNav."""

    def __init__(self, context: PlannerContext) -> None:
        # The published baseline is holonomic, and avoids people by ORCA alone.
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
        is_current = world is self._built_for and math.dist(position, self._built_at) < _REBUILD_DISTANCE
        if not (is_current or (world.is_open and self._built_for.is_open)):
            reach = (
                _REBUILD_DISTANCE + robot.radius + settings.margin + max(settings.wall_horizon * robot.max_speed, 3.0)
            )
            ends = world.segments.reshape(-1, 2, 2) - position
            near = ((ends.min(axis=1) < reach) & (ends.max(axis=1) > -reach)).all(axis=1)
            self._solver = OrcaSolver(World(world.segments[near]), settings, self.context.dt)
            self._built_for, self._built_at = world, position.copy()
        return self._solver


class SocialForce(BuiltInPlanner):
    """Elliptical social forces (Johansson et al., 2007). The command is the velocity at which they balance."""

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
        overlap = people.radii + self.radii_towards_people(belief) - minor
        push = settings.strength * np.exp(np.minimum(overlap / settings.range, 3))
        direction = now / distance[:, None] + later / later_distance[:, None]
        return np.asarray(push @ (direction / np.maximum(np.hypot(*direction.T), 1e-6)[:, None]))

    def _from_walls(self, belief: Belief) -> Floats:
        settings, surfaces = self.context.settings.sfm, np.empty((MAX_CONTACTS, 3))
        surfaces = surfaces[: contacts(self.context.world.walls, belief.pose[0], belief.pose[1], _WALL_REACH, surfaces)]
        push = settings.wall_strength * np.exp((self.context.robot.half_width - surfaces[:, 2]) / settings.wall_range)
        # Scaled down for a slow robot, whose goal force could not otherwise overcome the sides of a door.
        return np.asarray(push @ surfaces[:, :2]) * min(self.context.robot.max_speed, 1.0)
