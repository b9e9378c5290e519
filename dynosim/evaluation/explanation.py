"""`dynosim explain`: a recorded failure's cause, and the evidence for it as a timeline."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from dynosim.core.arrays import Bools
from dynosim.core.errors import InputError
from dynosim.core.geometry import to_polar
from dynosim.core.settings import validated
from dynosim.planners.registry import PLANNERS
from dynosim.sim.causes.diagnosis import Collision, Timeout, diagnose
from dynosim.sim.causes.evidence import LOOKBACK, Ending, HitPerson
from dynosim.sim.frames import Frame, with_robots_as_people
from dynosim.sim.matching import gaps_to_people
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.viewer.recording import Recording

MEANINGS = {
    "unseen": "what the robot hit did not reach its sensors in time to avoid it",
    "untracked": "what the robot hit reached its sensors in time, but the belief did not hold it",
    "forecast": "the robot's motion would have been clear, had the person followed the forecast",
    "localisation": "there would have been no contact, had the robot been where it believed",
    "unavoidable": "from when they were first tracked, no manoeuvre would have avoided them",
    "planning": "the belief showed the danger in time, and a manoeuvre would have avoided it",
    "blocked": "at the end, walls, doors, obstacles and standing people or robots left no way to the goal",
    "slow": "a way to the goal was open, but the time ran out",
}
_MAX_CHANGES = 4  # of sight and of tracking each, the latest, to keep the timeline short
_MIN_GAP = 0.25  # s; a shorter interruption of sight is not listed
_COMMAND_TIMES = (2.0, 1.0, 0.5)  # s before the contact at which the command is listed
_PROGRESS_ENTRIES = 5  # in the timeline of a timeout

Event = tuple[float, str]


@dataclass(frozen=True, slots=True)
class Explanation:
    """`ending` is None without a robot, and `diagnosis` is None unless the episode failed."""

    summary: dict[str, Any]
    timeline: list[Event] = field(default_factory=list)
    ending: Ending | None = None
    diagnosis: Collision | Timeout | None = None


def explain(recording: Recording, robot: int = 0) -> Explanation:
    result = recording.result_of(robot)
    ending = _ending_of(recording, robot, result)
    diagnosis = diagnose(ending, str(result.get("outcome")), result.get("collided_with")) if ending else None
    summary = {"scenario": recording.stage.name, "seed": recording.stage.seed}
    summary |= {key: result.get(key) for key in ("outcome", "time", "collided_with", "at_fault")}
    # A recording has single precision, which could tip a close case. So the cause that was stored with it stands.
    summary["cause"] = diagnosis and (result["cause"] if result.get("cause") in tuple(MEANINGS) else diagnosis.cause)
    summary["involved"] = diagnosis and diagnosis.involved
    if diagnosis is None:
        return Explanation(summary, ending=ending)
    events = _collision_events(diagnosis) if isinstance(diagnosis, Collision) else _timeout_events(diagnosis)
    return Explanation(summary, sorted(events, key=lambda event: event[0]), ending, diagnosis)


def _ending_of(recording: Recording, number: int, result: dict[str, Any]) -> Ending | None:
    stage, blocks = recording.stage, {key: recording.scenario.get(key) for key in ("robot", "other_robots", "sensors")}
    indices = range(len(recording))
    if len(stage.robots) > 1 and isinstance(result.get("time"), float):  # others may have gone on for longer
        indices = indices[: round(result["time"] / stage.dt) + 1]
    indices = indices[-math.ceil(LOOKBACK / stage.dt) - 1 :]
    frames = [with_robots_as_people(recording[index].of_robot(number)) for index in indices]
    if len(frames) < 2 or any(frame.robot is None for frame in frames):
        return None
    scenarios = validated(Scenario, blocks, f"{recording.path}: its scenario").per_robot()
    if number >= len(scenarios) or (robot := scenarios[number].robot) is None:
        raise InputError(f"{recording.path}: its scenario has no robot, but its frames do; record the episode again")
    # A frame holds only the next waypoint.
    is_fixed = robot.goal is not None and robot.goal.is_fixed and robot.waypoints
    goal = np.array([robot.goal.x[0], robot.goal.y[0]]) if robot.goal and is_fixed else frames[-1].goal
    safety = bool(result.get("safety", stage.planner in PLANNERS))
    return Ending(frames, stage.dt, robot, scenarios[number].sensors, stage.floor_plan(), goal, safety)


def _collision_events(collision: Collision) -> Iterator[Event]:
    ending, hit = collision.ending, collision.hit
    frames, times, is_person = ending.frames, ending.times, isinstance(hit, HitPerson)

    def where(index: int) -> str:
        point = hit.path(times[index : index + 1]) if isinstance(hit, HitPerson) else hit.point[None]
        (distance,), (bearing,) = to_polar(ending.pose_at(times[index]), point)
        if math.isnan(distance):
            return ""
        return (
            f", {distance:.1f} m away and {abs(math.degrees(bearing)):.0f}° to the {'left' if bearing > 0 else 'right'}"
        )

    sensed = _without_short_gaps(hit.sensed[:-1], round(_MIN_GAP / ending.dt))
    seen_words = ("never in the sensors' view", "in view", "comes into view", "goes out of view")
    held_words = ("never tracked", "tracked", "is now tracked", "is no longer tracked")
    if not is_person:
        held_words = ("never on the robot's map", "on the robot's map", "is added to its map", "is cleared from it")
    for flags, (never, already, gained, lost) in ((sensed, seen_words), (hit.held[:-1], held_words)):
        if flags[0] or not flags.any():
            yield times[0], f"{already}{where(0)}" if flags[0] else f"{never} from here on"
        # An odd number if it holds at the end, so that the first change listed is a gain.
        for index in np.flatnonzero(np.diff(flags))[-_MAX_CHANGES - int(flags[-1]) :] + 1:
            yield times[index], f"{gained if flags[index] else lost}{where(index)}"
    if isinstance(hit, HitPerson):
        yield from _forecast_event(collision, hit)
    if collision.last_chance is None:
        yield times[0], "no manoeuvre from here on would have avoided the contact"
    else:
        yield times[collision.last_chance], f"the last chance to avoid the contact{where(collision.last_chance)}"
    indices = {*np.searchsorted(times, times[-1] - np.array(_COMMAND_TIMES) - 1e-6).tolist(), len(frames) - 2}
    yield from ((times[index], _command_text(frames[index])) for index in indices if index < len(frames) - 1)
    robot, belief = frames[-1].robot, frames[-1].belief
    assert robot
    text = f"contact: the robot moves at {math.hypot(*robot.velocity):.2f} m/s"
    text += f", and the person at {math.hypot(*hit.velocity):.2f} m/s" if isinstance(hit, HitPerson) else ""
    if belief is not None and collision.believed_gap is not None:
        error = math.dist(belief.pose[:2], ending.pose_at(belief.time)[:2])
        text += f"; its pose is {error:.2f} m off, and there it would have had a gap of {collision.believed_gap:.2f} m"
    yield times[-1], text


def _forecast_event(collision: Collision, person: HitPerson) -> Iterator[Event]:
    index, end = collision.shown_forecast, collision.ending.times[-1:]
    if index is not None and (track := person.tracks[index]) is not None:
        (x, y), true = track.forecast(end)[0], person.path(end)[0]
        text = f"the forecast puts them at ({x:.2f}, {y:.2f}) at the time of contact, {math.dist((x, y), true):.2f} m"
        text += " from where they will be"
        if (gap := collision.forecast_gap) is not None:
            text += f"; the robot's path {f'clears it by {gap:.2f} m' if gap > 0 else 'runs into it'}"
        yield collision.ending.times[index], text


def _timeout_events(timeout: Timeout) -> Iterator[Event]:
    ending = timeout.ending
    for index in np.unique(np.linspace(0, len(ending.frames) - 2, _PROGRESS_ENTRIES).round().astype(int)):
        frame = ending.frames[index]
        assert frame.robot
        parts = [] if ending.goal is None else [f"{math.dist(frame.robot.pose[:2], ending.goal):.1f} m from the goal"]
        if len(gaps := gaps_to_people(ending.body, frame.robot.pose, frame.people)):
            parts.append(f"{gaps.min():.1f} m from {ending.name_of(frame.people.ids[gaps.argmin()])}")
        yield frame.time, "; ".join([*parts, _command_text(frame)])
    yield ending.times[-1], "the time limit" + (f"; in the way: {timeout.involved}" if timeout.involved else "")


def _command_text(frame: Frame) -> str:
    if frame.plan is None:
        return "no command"
    command = frame.plan.command
    lateral = f", {command.lateral:z.2f} m/s to the left" if command.lateral else ""
    note = "" if frame.plan.safe else ", with no safe plan"
    return f"commands {command.v:z.2f} m/s{lateral} and {command.omega:z.2f} rad/s{note}"


def _without_short_gaps(flags: Bools, longest: int) -> Bools:
    filled, found = flags.copy(), np.flatnonzero(flags)
    for first, last in pairwise(found):
        filled[first:last] |= last - first <= longest + 1
    return filled
