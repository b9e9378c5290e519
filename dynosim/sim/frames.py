"""The record of one tick of an episode, and the history of those records."""

from dataclasses import dataclass, field, replace

from dynosim.core.arrays import Bools, Floats
from dynosim.core.records import Belief, Command, Objects, Observation, People, Plan, RobotState
from dynosim.flow.lookup import Lookup
from dynosim.formats.tracks.datasets import EpisodeTableWriter
from dynosim.scene.snapshot import SceneSnapshot

STAGES = ("crowd", "sensors", "tracker", "forecast", "maps", "planner")

_MAX_BYTES = 40_000_000  # roughly, for one episode's history
_BYTES_PER_FRAME = 4000  # an estimate, without people
_BYTES_PER_PERSON = 80  # of true state
_BYTES_PER_FORECAST_STEP = 48  # one mean and covariance


@dataclass(frozen=True, slots=True)
class Intervention:
    """Something done to an episode from outside, or said to its robot."""

    kind: str
    detail: str
    reply: str = ""
    robot: int = 0  # the number of the robot that was chosen


@dataclass(frozen=True, slots=True)
class Frame:
    """The true state at `time`, the robot's estimates, and its motion until the next frame.

    Without a robot, only the true state and `stage_ms` are set. The last frame has no plan.
    An episode's frames are its first robot's, and hold each other robot's frame of that tick in `other_robots`.
    """

    time: float
    people: People
    stage_ms: dict[str, float]
    robot: RobotState | None = None
    observation: Observation | None = None
    belief: Belief | None = None
    goal: Floats | None = None
    route: Floats | None = None
    plan: Plan | None = None
    motion: Command = field(default_factory=Command)  # the plan's command, within the robot's limits
    objects: Objects | None = None  # the truth
    flow: Lookup | None = None
    scene: SceneSnapshot | None = None
    interventions: tuple[Intervention, ...] = ()
    obstacles: Floats | None = None  # (M, 4), short segments for lidar returns that are not on the floor plan
    other_robots: "tuple[Frame, ...]" = ()
    number: int = 0  # of this frame's robot; the first is 0
    outcome: str | None = None  # that robot's, from the frame at which it has ended
    robot_discs: People | None = None  # the truth: all other robots, as the discs that people avoid
    doors_open: Bools | None = None  # the truth, in the order of `world.doors`

    @property
    def robot_frames(self) -> "list[Frame]":
        """A frame for each robot, in order; none without a robot."""
        return sorted((self, *self.other_robots), key=lambda frame: frame.number) if self.robot else []

    def of_robot(self, number: int) -> "Frame":
        """That robot's frame, with all the rest as its `other_robots`."""
        if number == self.number:
            return self
        frames = [replace(frame, other_robots=()) for frame in self.robot_frames]
        return replace(frames.pop(number), other_robots=tuple(frames), interventions=self.interventions)


def with_robots_as_people(frame: Frame) -> Frame:
    """The frame with the other robots among its people, as the robot's tracker sees them."""
    return frame if frame.robot_discs is None else replace(frame, people=frame.people.joined(frame.robot_discs))


class History:
    """An episode's frames so far, for plots and data frames. Long episodes are subsampled to bound memory."""

    def __init__(self) -> None:
        self.stride = 1  # ticks between the frames that are kept
        self._frames: list[Frame] = []
        self._last: Frame | None = None
        self._ticks = self._bytes = 0

    @property
    def frames(self) -> list[Frame]:
        """The kept frames, without observations, flow maps, forecast samples or the other robots' beliefs.

        The newest is always included.
        """
        is_kept = self._last is None or self._frames[-1].time == self._last.time
        return self._frames[:] if is_kept or self._last is None else [*self._frames, self._last]

    def add(self, frame: Frame) -> None:
        self._last, self._ticks = frame, self._ticks + 1
        if (self._ticks - 1) % self.stride:
            return
        belief, size = frame.belief, _BYTES_PER_FRAME + _BYTES_PER_PERSON * len(frame.people.ids)
        if belief is not None:
            belief = replace(belief, scan=None, correction=None, forecast=replace(belief.forecast, samples=None))
            size += _BYTES_PER_FORECAST_STEP * belief.forecast.means.size // 2
        if frame.obstacles is not None and not (self._frames and self._frames[-1].obstacles is frame.obstacles):
            size += frame.obstacles.nbytes
        others = tuple(
            replace(other, belief=None, observation=None, flow=None, scene=None, obstacles=None, robot_discs=None)
            for other in frame.other_robots
        )
        size += _BYTES_PER_FRAME * len(others)
        self._frames.append(replace(frame, belief=belief, observation=None, flow=None, other_robots=others))
        self._bytes += size
        if self._bytes > _MAX_BYTES and len(self._frames) > 2:
            self._frames, self.stride, self._bytes = self._frames[::2], 2 * self.stride, self._bytes // 2


def add_frame(table: EpisodeTableWriter, landmarks: Floats, frame: Frame) -> None:
    """Write a frame's true state to an episode table."""
    for own in frame.robot_frames:
        assert own.robot
        table.robot(frame.time, own.robot, own.motion, own.goal, own.number)
    table.people(frame.time, frame.people)
    table.landmarks(frame.time, landmarks)
