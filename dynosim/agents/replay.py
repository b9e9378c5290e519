"""Recorded people: replayed exactly, or with an offset that lets them avoid the robot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dynosim.agents.behaviour.attitudes import PLAN_TIMES, Attitude, Attitudes, as_obstacle
from dynosim.agents.bodies import CrowdContext, CrowdSweep, RobotSweep, gaps_to_robots
from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.errors import InputError
from dynosim.core.records import People, RobotState, Trajectories
from dynosim.formats.tracks.trajectories import track_bounds

_APPEARANCE_TIME = 1.0  # seconds; contact this soon after a recorded person appears is not a collision
_START_CLEARANCE = 0.5  # metres between the robot and all people, for a start time to be accepted
_START_CLEAR_TIME = 1.0  # seconds for which that clearance must hold
_MIN_UNIX_TIME = 1e8  # seconds; larger time stamps are taken to count from 1970
_TIME_TOLERANCE = 1e-6  # seconds of rounding error in time stamps

_ROBOT_CLEARANCE = 0.3  # metres that reactive people keep between their body and the robot's
_REACTION_RANGE = 8.0  # metres; people further from the robot are skipped, to save time
_REAR_RANGE = 0.6  # metres between bodies, within which people also notice a robot behind them
_VIEW_EDGE_COSINE = -0.2  # of the bearing at the edge of the field of view, about 100°
_MIN_FACING_SPEED = 0.2  # m/s; a slower person's heading is unknown, so they see in all directions
_MAX_ACCELERATION = 2.5  # m/s², in addition to the recorded motion
_RETURN_SPEED = 0.6  # m/s, the fastest that an offset from the recorded path shrinks
_RETURN_DECELERATION = 0.4  # m/s², so that people rejoin the recorded path smoothly
_CURIOUS_SPEED = 1.2  # m/s at which curious people walk up to the robot


class Recording:
    """One episode's trajectories, split into visits. A visit is one person's track between two gaps."""

    def __init__(self, tracks: Trajectories, episode: int) -> None:
        rows = tracks.episodes == episode
        ids, self.positions, self.velocities = (tracks.ids[rows], tracks.positions[rows], tracks.velocities[rows])
        # Times are made relative, since Unix times would lose precision in the interpolation.
        self.clock_start = float(tracks.times[rows].min())
        self.times = tracks.times[rows] - self.clock_start
        self.duration = float(self.times.max())
        self.edges = track_bounds(Trajectories(0 * ids, ids, self.times, self.positions, self.velocities))
        self.ids = ids[self.edges[:-1]]
        self.enters, self.leaves = self.times[self.edges[:-1]], self.times[self.edges[1:] - 1]

    def visits(self, start: float, end: float) -> Ints:
        """The indices of the visits that overlap a time interval."""
        return np.flatnonzero((self.enters <= end + _TIME_TOLERANCE) & (self.leaves >= start - _TIME_TOLERANCE))

    def states(self, visits: Ints, times: Floats) -> Floats:
        """(times, visits, 4): x, y, vx, vy, or NaN outside the visit."""
        return _interpolate(self.times, self.positions, self.velocities, self.edges, visits, times)


@compiled
def _interpolate(
    stamps: Floats, positions: Floats, velocities: Floats, edges: Ints, visits: Ints, times: Floats
) -> Floats:
    states = np.full((len(times), len(visits), 4), np.nan)
    for column, visit in enumerate(visits):
        first, last = edges[visit], edges[visit + 1] - 1
        for step, time in enumerate(times):
            if stamps[first] - _TIME_TOLERANCE <= time <= stamps[last] + _TIME_TOLERANCE:
                after = min(first + np.searchsorted(stamps[first : last + 1], time), last)
                before = max(after - 1, first)
                share = (time - stamps[before]) / (stamps[after] - stamps[before]) if after > before else 0.0
                state = states[step, column]
                for axis in range(2):
                    state[axis] = (1 - share) * positions[before, axis] + share * positions[after, axis]
                    state[axis + 2] = (1 - share) * velocities[before, axis] + share * velocities[after, axis]
    return states


class ReplayedCrowd:
    """People who follow a recording exactly, and ignore the robot."""

    stuck = 0

    def __init__(
        self, recording: Recording, context: CrowdContext, robots: Sequence[RobotState], time_limit: float
    ) -> None:
        self._recording = recording
        self._context = context
        self._radius = context.settings.radius[1]
        self._tick = 0
        time = context.settings.start_time
        self._start = self._draw_start(robots, time_limit) if time is None else self._relative_start(time, time_limit)
        self.people = self._people_at(self._start)

    @property
    def start_time(self) -> float:
        """When the episode began, on the recording's own clock."""
        return self._recording.clock_start + self._start

    def step(self, robots: Sequence[RobotSweep] = ()) -> CrowdSweep:
        recording, substeps = self._recording, self._context.substeps
        times = self._start + (self._tick + np.arange(1, substeps + 1) / substeps) * self._context.dt
        self._tick += 1
        self.people = self._people_at(times[-1])
        visits = recording.visits(times[0], times[-1])
        positions = np.ascontiguousarray(recording.states(visits, times)[..., :2])
        appearing = times[:, None] < recording.enters[visits] + _APPEARANCE_TIME - _TIME_TOLERANCE
        return CrowdSweep(recording.ids[visits], positions, np.full(len(visits), self._radius), appearing)

    def _people_at(self, time: float) -> People:
        visits = self._recording.visits(time, time)
        states = self._recording.states(visits, np.array([time]))[0]
        ids, radii = self._recording.ids[visits], np.full(len(visits), self._radius)
        headings, goals = np.arctan2(states[:, 3], states[:, 2]), np.full((len(visits), 2), np.nan)
        return People(ids, states[:, :2].copy(), states[:, 2:].copy(), headings, radii, goals)

    def _relative_start(self, start_time: float, time_limit: float) -> float:
        first, duration = self._recording.clock_start, self._recording.duration
        offset = start_time if first > _MIN_UNIX_TIME > start_time else start_time - first
        if not -time_limit < offset <= duration:
            raise InputError(
                f"crowd.start_time: {start_time:.12g} s misses the recording, which runs from {first:.12g} to "
                f"{first + duration:.12g} s; choose a time within it"
            )
        return offset

    def _draw_start(self, robots: Sequence[RobotState], time_limit: float) -> float:
        """A time with people present and the robot's start clear, if possible a whole episode before the end."""
        recording, dt = self._recording, self._context.dt
        last_full_start = max(recording.duration - time_limit, 0.0)
        for latest in (last_full_start, recording.duration):
            ticks = math.floor(latest / dt) + 1
            for start in dt * self._context.rng.choice(ticks, min(ticks, 2000), replace=False):
                if len(recording.visits(start, start)) and all(self._is_clear(robot, start) for robot in robots):
                    return float(start)
        raise InputError("robot.start: recorded people are always in the way there; move it, or set crowd.start_time")

    def _is_clear(self, robot: RobotState, start: float) -> bool:
        times = start + np.linspace(0.0, _START_CLEAR_TIME, 6)
        positions = self._recording.states(self._recording.visits(times[0], times[-1]), times)[..., :2]
        distances = np.linalg.norm(positions - robot.pose[:2], axis=-1)
        return not (distances < robot.radius + self._radius + _START_CLEARANCE).any()


@dataclass(slots=True)
class _Walker:
    """A reactive person's deviation from the recording."""

    attitude: Attitude
    offset: Floats = field(default_factory=lambda: np.zeros(2))
    drift: Floats = field(default_factory=lambda: np.zeros(2))  # m/s, the rate of change of the offset


class ReactiveCrowd(ReplayedCrowd):
    """Recorded people who avoid the robot and then return to their path. All others move exactly as recorded."""

    def __init__(
        self, recording: Recording, context: CrowdContext, robots: Sequence[RobotState], time_limit: float
    ) -> None:
        super().__init__(recording, context, robots, time_limit)
        self._attitudes = Attitudes(context.settings, int(context.rng.integers(2**31)))
        self._numbers = np.unique(recording.ids, return_inverse=True)[1]
        self._walkers: dict[int, _Walker] = {}  # by id

    def step(self, robots: Sequence[RobotSweep] = ()) -> CrowdSweep:
        if not robots:
            return super().step()
        dt, substeps = self._context.dt, self._context.substeps
        now = self._start + self._tick * dt
        self._react(self._recording.visits(now, now), [robot.before for robot in robots], now)
        sweep = super().step()
        offsets, drifts = self._deviations(sweep.ids)
        path = sweep.positions + offsets + np.linspace(dt / substeps, dt, substeps)[:, None, None] * drifts
        for walker in self._walkers.values():
            walker.offset = walker.offset + dt * walker.drift
        offsets, drifts = self._deviations(self.people.ids)
        velocities = self.people.velocities + drifts
        headings = np.arctan2(velocities[:, 1], velocities[:, 0])
        positions = self.people.positions + offsets
        self.people = replace(self.people, positions=positions, velocities=velocities, headings=headings)
        return replace(sweep, positions=path)

    def _deviations(self, ids: Ints) -> tuple[Floats, Floats]:
        offsets, drifts = np.zeros((2, len(ids), 2))
        for row, identity in enumerate(ids.tolist()):
            if walker := self._walkers.get(identity):
                offsets[row], drifts[row] = walker.offset, walker.drift
        return offsets, drifts

    def _react(self, visits: Ints, robots: Sequence[RobotState], now: float) -> None:
        """Set each person's offset velocity for this tick."""
        people, dt = self.people, self._context.dt
        present = zip(self._recording.ids[visits].tolist(), self._numbers[visits].tolist(), strict=True)
        self._walkers = {
            identity: self._walkers.get(identity) or _Walker(self._attitudes.draw(number) or Attitude())
            for identity, number in present
        }
        ahead = self._recording.states(visits, now + PLAN_TIMES)
        # Beyond the end of a visit, extrapolate at constant velocity.
        extrapolated = ahead[0, :, :2] + PLAN_TIMES[:, None, None] * ahead[0, :, 2:]
        futures = np.where(np.isnan(ahead[..., :2]), extrapolated, ahead[..., :2])
        order = gaps_to_robots(people.positions, robots).argsort(axis=0, kind="stable").T.tolist()
        for row, identity in enumerate(people.ids.tolist()):
            walker, by_distance = self._walkers[identity], [robots[number] for number in order[row]]
            is_near = math.dist(people.positions[row], by_distance[0].pose[:2]) < _REACTION_RANGE
            if is_near or walker.offset.any() or walker.drift.any():
                change = self._desired_drift(walker, row, futures, by_distance, now) - walker.drift
                share = min(1.0, _MAX_ACCELERATION * dt / max(math.hypot(*change), 1e-12))
                walker.drift = walker.drift + change * share
                if max(math.hypot(*walker.offset), math.hypot(*walker.drift) * dt) < 1e-4:
                    walker.offset, walker.drift = np.zeros((2, 2))

    def _desired_drift(
        self, walker: _Walker, row: int, futures: Floats, robots: Sequence[RobotState], now: float
    ) -> Floats:
        """`robots` come nearest first. The person's attitude is to the nearest."""
        people, world, radius, attitude = self.people, self._context.world, self._radius, walker.attitude
        position, recorded = people.positions[row], people.velocities[row] - walker.drift
        deviation = max(math.hypot(*walker.offset), 1e-12)
        speed = min(_RETURN_SPEED, math.sqrt(2 * _RETURN_DECELERATION * deviation), deviation / self._context.dt)
        rate = speed / deviation
        plan = attitude.plan_approach(position, radius, _CURIOUS_SPEED, robots[0], people.positions, world, now)
        if plan is None:
            plan = futures[:, row] + np.maximum(1 - rate * PLAN_TIMES, 0.0)[:, None] * walker.offset
            drift = -rate * walker.offset
        else:
            drift = (plan[1] - plan[0]) / PLAN_TIMES[1] - recorded
        notices = attitude.notices(position, people.velocities[row], radius, robots[0], world, now)
        distance = radius + max(attitude.gap, _ROBOT_CLEARANCE)
        seen = [as_obstacle(robot, distance) for robot in robots if notices and self._can_see(row, robot)]
        others = np.vstack([np.empty((0, 5)), *seen])
        if walker.offset.any():  # off the recorded path, avoid other people too, but only by the recorded distance
            distances = np.minimum(np.hypot(*(futures[0] - futures[0, row]).T) - 0.1, 2 * radius)
            others = np.vstack([others, np.column_stack([people.positions, people.velocities, distances])])
        attitude.avoid(plan, radius, others, world)
        return drift + attitude.last_swerve

    def _can_see(self, row: int, robot: RobotState) -> bool:
        position, velocity = self.people.positions[row], self.people.velocities[row]
        towards = robot.pose[:2] - position
        distance, speed = math.hypot(*towards), math.hypot(*velocity)
        is_in_view = speed < _MIN_FACING_SPEED or towards @ velocity > _VIEW_EDGE_COSINE * distance * speed
        is_close = distance < self._radius + robot.radius + _REAR_RANGE
        return bool(is_in_view or is_close) and self._context.world.line_is_clear(position, robot.pose)
