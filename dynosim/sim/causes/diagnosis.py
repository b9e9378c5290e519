"""The rules that give a failed episode its cause. docs/failures.md summarises them."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.geometry import between, compose, distance_to_segment
from dynosim.planners.routes.router import AStarRouter
from dynosim.sim.causes.escape import CHECK_STEP, can_escape
from dynosim.sim.causes.evidence import Ending, HitObstacle, HitPerson, door_near, furniture_near
from dynosim.sim.matching import truth_at
from dynosim.world.world import World

# In the order in which they are tested.
Cause = Literal["unseen", "untracked", "forecast", "localisation", "unavoidable", "planning", "blocked", "slow"]

_DECISION_TIME = 1.0  # s up to the last chance to avoid a collision, over which the belief is judged
_MIN_SENSED_TIME = 0.25  # s of readings that a velocity needs: three scans at 10 Hz
_AMPLE_WARNING = 1.5  # s beyond the robot's stopping time. Someone sensed that early was not sensed too late
_SEARCH_PERIOD = 0.1  # s between the ticks from which an escape is tried, to bound the work at a small `dt`
_ESCAPE_HORIZON = 8.0  # s after the contact for which an escape must stay clear, so that a delay does not count
_OVERRUN = 0.5  # s for which the robot's motion is continued past the contact, where the gap is 0 by definition
_NOISE = 0.05  # m; a smaller error of the forecast or the pose is within the noise of any estimate
_STANDING_SPEED = 0.15  # m/s; someone who is slower on average stands
_STANDING_TIME = 2.0  # s over which that is averaged, so that a pause to give way does not count
_CIRCLE = np.array([(math.cos(angle), math.sin(angle)) for angle in np.arange(16) * math.tau / 16])


class Collision:
    """The evidence about a collision, and its cause. Indices are into `ending.frames`."""

    def __init__(self, ending: Ending, collided_with: str) -> None:
        self.ending = ending
        self.hit = (
            HitObstacle(ending) if collided_with == "wall" else HitPerson(ending, is_robot=collided_with == "robot")
        )
        self.involved = self.hit.name
        starts = range(len(ending.frames) - 1, -1, -max(round(_SEARCH_PERIOD / ending.dt), 1))
        self.last_chance = next(filter(self._can_escape, starts), None)
        self.decision = self._second_until(self._decision_end())
        # If no chance was left by then, an early forecast that had them come later changed nothing.
        had_chance = self.last_chance is not None and self.last_chance >= self.decision[0]
        self._forecasts = self.decision if had_chance else self._second_until(len(ending.frames) - 2)

    @cached_property
    def cause(self) -> Cause:
        hit, frames = self.hit, self.decision
        reached = hit.sensed | hit.held
        if isinstance(hit, HitObstacle):  # it does not move, so one earlier sight is enough
            reached = np.logical_or.accumulate(reached)
        needed = min(math.ceil(_MIN_SENSED_TIME / self.ending.dt), len(frames))
        if reached[frames].sum() < needed:
            return "unseen"
        if hit.held[frames[reached[frames].argmax() :]].mean() < 0.5:
            return "untracked"
        if self.forecast_gap is not None and self.forecast_gap > _NOISE:
            return "forecast"
        if self.believed_gap is not None:
            return "localisation"
        return "unavoidable" if self.last_chance is None or self.last_chance < hit.held.argmax() else "planning"

    @property
    def shown_forecast(self) -> int | None:
        """The frame whose forecast best stands for those that are judged: the nearest to their middle."""
        tracks = self.hit.tracks if isinstance(self.hit, HitPerson) else []
        middle = self._forecasts[len(self._forecasts) // 2]
        return min((i for i, track in enumerate(tracks[:-1]) if track), key=lambda i: abs(i - middle), default=None)

    @cached_property
    def forecast_gap(self) -> float | None:
        """The least gap of the robot's true motion to the forecast: the median over the forecasts that are judged."""
        ending, hit, gaps = self.ending, self.hit, []
        if not isinstance(hit, HitPerson):
            return None
        for index in self._forecasts:
            if (track := hit.tracks[index]) is not None:
                times = np.arange(ending.times[index], ending.times[-1] + _OVERRUN, CHECK_STEP)
                gaps.append(min(map(hit.gap, map(ending.pose_at, times), track.forecast(times))))
        return float(np.median(gaps)) if gaps else None

    @cached_property
    def believed_gap(self) -> float | None:
        """The gap at the pose that the robot believed, if there is one and the pose's error explains it."""
        ending, hit = self.ending, self.hit
        belief = next((frame.belief for frame in reversed(ending.frames[:-1]) if frame.belief), None)
        if belief is None:
            return None
        if isinstance(hit, HitPerson):
            tracks = [track for index in self.decision if (track := hit.tracks[index])]
            if not any(track.depends_on_pose for track in tracks):
                return None
            true_pose = ending.pose_at(ending.times[-1])
        elif hit.known[self.decision].any():
            true_pose = hit.pose
        else:  # the obstacle layer shares the pose's error
            return None
        believed_pose = compose(belief.pose, between(ending.pose_at(belief.time), true_pose))
        true_gap, gap = (hit.gap(pose, hit.path(ending.times[-1:])[0]) for pose in (true_pose, believed_pose))
        return gap if gap > max(true_gap + _NOISE, 0.0) else None

    def _can_escape(self, index: int) -> bool:
        """Whether a command sent at this frame could have begun a manoeuvre that avoids the contact."""
        ending = self.ending
        start = index + math.ceil(ending.robot.command_delay / ending.dt - 1e-6)
        if start >= len(ending.frames) - 1 or (state := ending.frames[start].robot) is None:
            return False
        times = np.arange(ending.times[start] + CHECK_STEP, ending.times[-1] + _ESCAPE_HORIZON, CHECK_STEP)
        return can_escape(ending.robot, state, ending.world.walls, self.hit.path(times), self.hit.radius)

    def _decision_end(self) -> int:
        """The last chance, or the time of an ample warning if that is later."""
        robot, times = self.ending.robot, self.ending.times
        stopping = robot.command_delay + robot.velocity_lag + robot.max_speed / (robot.max_acceleration or math.inf)
        ample = int(np.searchsorted(times, times[-1] - stopping - _AMPLE_WARNING))
        # At the start of an episode, a tracker needs a few readings too.
        return min(max(self.last_chance or 0, ample, round(_DECISION_TIME / self.ending.dt)), len(times) - 2)

    def _second_until(self, last: int) -> list[int]:
        return list(range(max(last + 1 - max(round(_DECISION_TIME / self.ending.dt), 1), 0), last + 1))


class Timeout:
    """Whether a way to the goal was left at the end, and what was in it if not."""

    def __init__(self, ending: Ending) -> None:
        self.ending, self.involved = ending, None
        self.cause: Cause = "slow"
        last, standing = ending.frames[-1], _standing_people(ending)
        discs = np.array([position + radius * _CIRCLE for _, position, radius in standing])
        doors = ending.closed_doors.select(~ending.closed_doors.automatic)
        world = ending.furnished.with_walls(doors.segments)
        if ending.goal is None or self._route(world.with_polygons(discs)) is not None:
            return
        self.cause, reach = "blocked", ending.robot.half_width + _NOISE
        if (route := self._route(world)) is not None:
            names = [
                ending.name_of(identity) for identity, at, radius in standing if _distance(at, route) < radius + reach
            ]
        elif (route := self._route(ending.floor_plan)) is not None:
            points = np.vstack([np.linspace(start, end, 200) for start, end in pairwise(route)])
            found = (door_near(doors, point, 0.1) or furniture_near(last.objects, point, reach) for point in points)
            names = list(filter(None, found))
        else:
            names = ["the walls"]
        self.involved = ", ".join(dict.fromkeys(names)) or None

    def _route(self, world: World) -> Floats | None:
        """The corners of a way to any place that counts as the goal."""
        ending, robot = self.ending, self.ending.robot
        assert ending.goal is not None
        start = ending.pose_at(ending.times[-1])[:2]
        if world.line_is_clear(start, ending.goal, robot.half_width):  # saves building the grid
            return np.array([start, ending.goal])
        router = AStarRouter(world, robot.half_width, gap=0.0)
        for goal in (ending.goal, *(ending.goal + 0.95 * robot.goal_radius * _CIRCLE)):
            if world.clearance(goal, robot.radius + 1) >= robot.half_width and router.connected(start, goal):
                corners = router.route(start, goal)
                return np.vstack([start, goal if corners is None else corners])
        return None


def diagnose(ending: Ending, outcome: str, collided_with: str | None) -> Collision | Timeout | None:
    """None unless the episode ended in a collision or a timeout."""
    if outcome == "collision" and collided_with:
        return Collision(ending, collided_with)
    return Timeout(ending) if outcome == "timeout" else None


def _standing_people(ending: Ending) -> list[tuple[int, Floats, float]]:
    """The id, position and radius of each."""
    people, seconds = ending.frames[-1].people, min(_STANDING_TIME, ending.times[-1] - ending.times[0])
    earlier = truth_at(ending.frames, ending.times[-1] - seconds)[1]
    before = dict(zip(earlier.ids.tolist(), earlier.positions, strict=True))
    return [
        (identity, position, radius)
        for identity, position, radius in zip(people.ids.tolist(), people.positions, people.radii, strict=True)
        if identity in before and math.dist(position, before[identity]) < _STANDING_SPEED * seconds
    ]


def _distance(point: Floats, corners: Floats) -> float:
    return min(distance_to_segment(*point, *start, *end) for start, end in pairwise(corners))
