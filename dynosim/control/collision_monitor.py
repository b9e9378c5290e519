"""The last check on a command, as in Nav2: after executing it, the robot must still be able to stop.

The braking path that passed the check at one tick is a candidate at the next, so a safe command always remains.
"""

import math
from collections.abc import Iterator

import numpy as np

from dynosim.control.seen_space import SeenSpace
from dynosim.control.stopping import WallMargins, gaps_to_people, stopping_path, wall_slack
from dynosim.core.arrays import Bools, Floats
from dynosim.core.dynamics import lag_compensated
from dynosim.core.records import Belief, Command, Tracks
from dynosim.planners.base import PlannerContext
from dynosim.planners.people import are_walking
from dynosim.world.footprint import Footprint
from dynosim.world.walls import Walls

_MIN_WALL_GAP = 0.015  # m, for a robot whose pose is exact
_POSE_SIGMAS = 3.0  # of the pose's uncertainty, added to that gap
_MAX_POSE_MARGIN = 1.0  # m that those sigmas may add
_MAX_POSE_MARGIN_WITH_LIDAR = 0.05  # m; relative to nearby walls the pose is accurate, even if the map has drifted
_MAX_HEADING_MARGIN = 0.03  # m that the heading's uncertainty may add at a polygon's corners
_SCAN_TIMEOUT = 1.0  # s for which a scan counts as recent; odometry may arrive more often than scans
_MARGIN_GROWTH = 0.03  # m per metre of braking, for errors in heading and turn rate
_MAX_MARGIN_GROWTH = 0.12  # m, so that a fast robot still fits a corridor
_BRAKING_FACTOR = 0.85  # of the maximum deceleration; the rest covers error in the measured speed
_MIN_PERSON_GAP = 0.03  # m from a standing person whose position is exact
_MAX_PERSON_GAP = 0.2  # m, so that an uncertain track does not block a passage
_PERSON_SIGMAS = 2.5  # of a track's uncertainty, added to the gap
_PERSON_WEIGHT = 0.1  # of a violated gap to a person, relative to a wall, whose position is certain
_WALKING_SIGMAS = 3.5  # high: a new track's velocity is mostly noise, and the person may be standing
_WALKER_HORIZON = 2.0  # s after stopping, in which no walker may come...
_WALKER_GAP = 0.3  # ...within this many metres, for a stop to count as safe
_SPEED_FRACTIONS = (1.0, 0.75, 0.5, 0.25, 0.0)  # tried in turn: 1 is the wanted speed, 0 the hardest braking
_TOLERANCE = 1e-6  # m, for rounding
_NO_PEOPLE: tuple[Floats, Floats] = np.empty((0, 5)), np.empty(0)


class CollisionMonitor:
    """Filters commands against the walls and, with `avoids_people`, against people who are standing.

    Without a floor plan, it also keeps the robot from reversing into space that it has not seen.
    """

    def __init__(self, context: PlannerContext, *, avoids_people: bool) -> None:
        self._robot, self._dt, self._avoids_people = context.robot, context.dt, avoids_people
        self._limits, self._body = context.robot.limits(context.dt), Footprint.of(context.robot)
        sensors, scale_error = context.sensors, context.sensors.odometry.largest()[0]
        braking_factor = _BRAKING_FACTOR * (1 - scale_error) ** 2
        self._braking = self._limits._replace(speed_change=braking_factor * self._limits.speed_change)
        # The pose is predicted over the delays from a noisy velocity, which adds to its error.
        delay, noise = sensors.latency + context.robot.command_delay, sensors.noise
        self._min_gap = _MIN_WALL_GAP + 0.5 * delay * (noise.speed + self._body.swing * noise.turn_rate)
        self._gap_per_speed = delay * scale_error
        self._scanned_at = -math.inf
        self.seen = None if context.has_floor_plan else SeenSpace(self._body)  # with a floor plan, all space is known

    def margins(self, belief: Belief) -> WallMargins:
        """The gaps to keep from walls, given this belief's covariance."""
        (xx, xy, _), (_, yy, _), (_, _, heading) = (_POSE_SIGMAS**2 * belief.pose_covariance).tolist()
        self._scanned_at = self._scanned_at if belief.scan is None else belief.time
        has_lidar = belief.time - self._scanned_at < _SCAN_TIMEOUT
        pose_margin = min(math.sqrt(abs(xx + yy)), _MAX_POSE_MARGIN_WITH_LIDAR if has_lidar else _MAX_POSE_MARGIN)
        heading_margin = min(self._body.swing * math.sqrt(abs(heading)), _MAX_HEADING_MARGIN)
        fixed = self._min_gap + heading_margin + self._gap_per_speed * abs(belief.motion.v)
        return WallMargins(fixed, xx, xy, yy, pose_margin, _MARGIN_GROWTH, _MAX_MARGIN_GROWTH)

    def filter(self, wanted: Command, belief: Belief, walls: Walls, period: float) -> tuple[Command, bool]:
        """The safe command nearest to `wanted`, to be held for `period`, and True; or the least unsafe, and False."""
        motion, margins, hold = belief.motion, self.margins(belief), math.ceil(period / self._dt - 0.05)
        state = np.array([*belief.pose.tolist(), motion.v, motion.omega, motion.lateral])

        def path_of(command: Command, keep_arc: bool = False) -> Floats:
            values = np.array([command.v, command.omega, command.lateral], dtype=float)
            return stopping_path(self._limits, self._braking, self._body.swing, state, values, hold, keep_arc)

        if wanted.v < 0 and self.seen is not None and not self.seen.covers(path_of(wanted)):
            wanted = Command(0.0, 0.0 if self._body.swing else wanted.omega)
        people, required_gaps = _NO_PEOPLE
        if self._avoids_people and (standing := self._standing_nearby(belief, period)).any():
            people, required_gaps = self._people_to_avoid(belief.people, standing, path_of(Command()))
        if not (len(people) or walls.rows):
            return wanted, True

        best, best_slack = wanted, -math.inf
        for command in self._candidates(wanted, motion):
            for keep_arc in (False,) if self._robot.holonomic else (False, True):
                path = path_of(command, keep_arc)
                slack = wall_slack(self._body, walls, margins, belief.pose, path) if walls.rows else 0.0
                if len(people):
                    gaps = gaps_to_people(self._body, people, path, self._dt, 0)
                    slack += _PERSON_WEIGHT * min((gaps - required_gaps).min(), 0.0)
                if slack > -_TOLERANCE:
                    return command, True
                if slack > best_slack + _TOLERANCE:
                    best, best_slack = command, slack
        return best, best_slack > -_MIN_WALL_GAP

    def _standing_nearby(self, belief: Belief, period: float) -> Bools:
        """The people within stopping distance who may be standing still."""
        people, robot, braking = belief.people, self._robot, self._robot.max_acceleration or math.inf
        speed = min(robot.max_speed, math.hypot(belief.motion.v, belief.motion.lateral) + period * braking)
        reach = robot.radius + _MAX_PERSON_GAP + speed * (period + robot.velocity_lag + speed / braking)
        near = np.hypot(*(people.positions - belief.pose[:2]).T) - people.radii < reach
        return near & ~are_walking(people, _WALKING_SIGMAS) if near.any() else near

    def _people_to_avoid(self, tracks: Tracks, standing: Bools, braking_path: Floats) -> tuple[Floats, Floats]:
        """Rows of x, y, vx, vy and radius, and the gap to keep from each, at most what braking now would leave.

        There are none if a walker may run into the stopped robot: the planner then has to weigh the risks.
        """
        people = np.column_stack([tracks.positions, tracks.velocities, tracks.radii])
        walkers = people[are_walking(tracks, _WALKING_SIGMAS)]
        ticks = len(braking_path) + round(_WALKER_HORIZON / self._dt)
        if (gaps_to_people(self._body, walkers, braking_path, self._dt, ticks) < _WALKER_GAP).any():
            return _NO_PEOPLE
        people = people[standing] * [1, 1, 0, 0, 1]
        sigmas = np.sqrt(np.abs(tracks.covariances[standing, 0, 0] + tracks.covariances[standing, 1, 1]))
        required = np.minimum(_MIN_PERSON_GAP + _PERSON_SIGMAS * sigmas, _MAX_PERSON_GAP)
        return people, np.minimum(required, gaps_to_people(self._body, people, braking_path, self._dt, 0))

    def _candidates(self, wanted: Command, motion: Command) -> Iterator[Command]:
        """Commands in order of preference: lower speeds first, then other turn rates."""
        yield wanted
        robot, response = self._robot, self._limits.response
        # Candidates lie among the velocities that can be reached in one tick; others would have the same effect.
        fast, slow = (robot.limited(command, motion, self._dt) for command in (wanted, Command()))
        left, right = (robot.limited(Command(motion.v, side * math.inf), motion, self._dt).omega for side in (1, -1))
        turn_rates = fast.omega, None, (fast.omega + slow.omega) / 2, slow.omega  # None: keep the present curvature
        swerves = () if robot.holonomic else ((left + slow.omega) / 2, (right + slow.omega) / 2, left, right)
        for omega in (*turn_rates, *swerves):
            for part in _SPEED_FRACTIONS:
                v, lateral = slow.v + part * (fast.v - slow.v), slow.lateral + part * (fast.lateral - slow.lateral)
                arc = motion.omega * min(abs(v / motion.v), 1.0) if motion.v else 0.0
                command = lag_compensated(Command(v, arc if omega is None else omega, lateral), motion, response)
                yield command if part else Command(0.0, command.omega)
        if robot.holonomic:  # brake, and veer a little to either side
            yield from (Command(-side * motion.lateral, 0.0, side * motion.v) for side in (0.3, -0.3))
