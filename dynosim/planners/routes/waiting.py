"""Waits beside a blocked passage, out of the way of whoever comes through it."""

import math
from dataclasses import dataclass

import numpy as np

from dynosim.core.arrays import Bools, Floats
from dynosim.core.records import Belief
from dynosim.core.robot import RobotModel
from dynosim.world.walls import cast_ray
from dynosim.world.world import World

_LANE_STEP = 0.1  # m between the points of a lane
_LANE_HALF_WIDTH = 0.8  # m from a lane, within which someone uses it
_LANE_BEYOND = 1.5  # m past the blockage, in which someone who comes goes first
_SIDESTEP = 0.85  # m between the lane and the robot's side, where there is room
_MIN_SIDESTEP = 0.3  # m to the right that must be possible, or the robot waits on the side with more room
_WALL_GAP = 0.12  # m between a wall and the robot, whichever way it faces
_PASSING_WIDTH = 0.95  # m that it must leave free for others
_MIN_SETBACK = 0.3  # m back along the lane
_MAX_SETBACK = 30.0  # m
_ARRIVAL_DISTANCE = 0.3  # m from the place, at which the robot stops; it starts again at twice this
_MAX_COURTESY = 8.0  # s for which it lets others through first, once the passage is open
_PRIORITY_OFFSET = 1.0  # rad; priority jumps at this heading, which few passages have


def priority(direction: Floats) -> float:
    """From 0 to 1. Robots that meet head on differ by a half, so they agree on who gives way without talking."""
    return (math.atan2(direction[1], direction[0]) - _PRIORITY_OFFSET) % math.tau / math.tau


def lane_along(corners: Floats) -> Floats:
    """Evenly spaced points along a polyline."""
    along = np.append(0.0, np.cumsum(np.hypot(*np.diff(corners, axis=0).T)))
    steps = np.append(np.arange(0.0, along[-1], _LANE_STEP), along[-1])
    return np.column_stack([np.interp(steps, along, axis) for axis in corners.T])


@dataclass(slots=True)
class Wait:
    """One wait. The robot drives to `place`, and there it stands and faces the `blockage`."""

    place: Floats
    blockage: Floats
    lane: Floats  # (N, 2), in the robot's direction, from beside the place to past the blockage
    delay: float = 0.0  # s for which the way must be free before the robot goes on
    duration: float = math.inf  # s at the place, after which it tries again in any case
    deadline: float = math.inf  # at which it does so if it has not got there
    has_arrived: bool = False
    _arrived_at: float = math.inf
    _open_since: float = math.inf
    _free_since: float = math.inf

    @classmethod
    def beside(cls, behind: Floats, ahead: Floats, world: World, robot: RobotModel) -> "Wait | None":
        """The first place along the lane `behind` that leaves room to pass. Both lanes start at the blockage."""
        first, gap = round(_MIN_SETBACK / _LANE_STEP), robot.radius + _WALL_GAP
        blockage = ahead[min(round(robot.half_width / _LANE_STEP) + 1, len(ahead) - 1)]
        for index in range(first, min(len(behind) - 1, round(_MAX_SETBACK / _LANE_STEP))):
            (x, y), (dx, dy) = behind[index], behind[index - 1] - behind[index + 1]
            right = np.array([dy, -dx]) / max(math.hypot(dx, dy), 1e-9)
            rooms = [min(cast_ray(world.walls, x, y, ux, uy, 5.0), 5.0) for ux, uy in (right, -right)]
            if sum(rooms) < gap + robot.half_width + _PASSING_WIDTH:
                continue
            to_right, to_left = (min(room - gap - 0.01, robot.half_width + _SIDESTEP) for room in rooms)
            place = behind[index] + right * (to_right if to_right >= min(to_left, _MIN_SIDESTEP) else -to_left)
            narrows = behind[: max(index - round(1 / _LANE_STEP), 1)]
            is_aside = np.hypot(*(narrows - place).T).min() > robot.half_width + _LANE_HALF_WIDTH - _LANE_STEP
            if is_aside and world.clearance(place, gap) >= gap:
                return cls(place, blockage, np.vstack([behind[index:0:-1], ahead[: round(_LANE_BEYOND / _LANE_STEP)]]))
        return None

    def is_over(self, belief: Belief, *, is_open: bool, sees_blockage: bool) -> bool:
        """Call on every tick. `is_open` says that there is a route again."""
        time, distance = belief.time, math.dist(belief.pose[:2], self.place)
        self.has_arrived = distance < _ARRIVAL_DISTANCE * (1 + self.has_arrived)
        if self.has_arrived and math.isinf(self._arrived_at):
            self._arrived_at = time
        is_open &= self.has_arrived or sees_blockage
        self._open_since = min(self._open_since, time) if is_open else math.inf
        is_free = is_open and (time - self._open_since > _MAX_COURTESY or not self.users(belief).any())
        self._free_since = min(self._free_since, time) if is_free else math.inf
        return time >= min(
            self._free_since + self.delay,
            self.deadline if math.isinf(self._arrived_at) else self._arrived_at + self.duration,
        )

    def users(self, belief: Belief) -> Bools:
        """Which tracks are in the lane, and do not go the robot's way."""
        people, directions = belief.people, np.gradient(self.lane, axis=0) / _LANE_STEP
        distances = np.linalg.norm(people.positions[:, None] - self.lane, axis=2)
        nearest = distances.argmin(axis=1)
        leads = (people.velocities * directions[nearest]).sum(axis=1) > 0.2
        return np.asarray((distances.min(axis=1) < _LANE_HALF_WIDTH) & (nearest > 0) & ~leads)
