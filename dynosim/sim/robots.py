"""The true state of each robot: its body, its mission and its outcome."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Literal

import numpy as np

from dynosim.agents.behaviour.placement import Discs
from dynosim.agents.robot import at_rest, move
from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.dynamics import DelayLine, limited
from dynosim.core.errors import InputError
from dynosim.core.records import Command
from dynosim.sim.collisions import ContactMonitor
from dynosim.sim.mission import TaskJudge, draw_mission
from dynosim.sim.objects import Hand, WorldObjects
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.world.footprint import Footprint, gap_to_robot, gap_to_walls
from dynosim.world.world import World

Outcome = Literal["success", "collision", "timeout", "done", "stopped"]

_WAYPOINT_TOLERANCE = 1.5  # metres beyond `goal_radius`, since the robot cannot tell that drift made it miss one


class SimulatedRobot:
    """Robot 0 is the scenario's `robot`, and `other_robots` follow. `scenario` has this one as its `robot`."""

    def __init__(self, scenario: Scenario, number: int, seed: int, objects: WorldObjects) -> None:
        assert scenario.robot
        self.scenario, self.number = scenario, number
        self.settings = settings = scenario.robot
        self.key = robot_key(number)
        self.seed = int(seeds.stream(seed, "other robot", number).integers(2**62)) if number else seed
        self.footprint = Footprint.of(settings)
        self.contacts = ContactMonitor(objects.world.walls, self.footprint)
        self.hand = Hand()
        self.manipulated: bool | None = None  # whether the arm succeeded; reset once the robot has sensed it
        self.outcome: Outcome | None = None
        self.end_time = math.inf
        self._commands = DelayLine(settings.command_delay)
        self._limits = settings.limits(scenario.dt)
        self._stops_passed = 0
        self._has_no_end = settings.loop or not (settings.goal or settings.tasks)
        self._task_judge: TaskJudge | None = None
        if settings.tasks:
            self._task_judge = TaskJudge(settings.tasks, scenario.world, objects, self.hand, settings.reach, self.key)

    def place(self, world: World, starts: Discs, goals: Discs) -> None:
        """Draw the start and the stops."""
        rng = seeds.stream(self.seed, "robot")
        start, self.stops = draw_mission(self.settings, self.key, world, rng, starts, goals)
        self.state = at_rest(start, self.settings.radius)

    def set_goal(self, goal: Floats) -> None:
        """Judge success by the point (x, y) from now on. The robot's mind is not told."""
        self.stops, self._stops_passed, self._task_judge, self._has_no_end = goal[None], 0, None, False

    def drive(self, command: Command, time: float) -> Floats:
        """Follow `command` for a tick, with the delay and within the limits, and return the sweep of `move`.

        A robot that has ended stands.
        """
        dt = self.scenario.dt
        if self.outcome is None:
            self._commands.send(time, command)
            motion = limited(self._limits, self._commands.mean(time, time + dt), self.state.motion)
        else:
            self.state, motion = at_rest(self.state.pose, self.state.radius), Command()
        self.state, sweep = move(self.state, motion, dt, self.scenario.substeps)
        return sweep

    def judge(self, time: float, *, is_last_tick: bool) -> None:
        """End its part in the episode, if that is due."""
        if self.contacts.collision:
            self.end("collision", time)
        elif not self._has_no_end and self._has_arrived():
            self.end("success", time)
        elif is_last_tick:
            self.end("done" if self._has_no_end else "timeout", time)

    def end(self, outcome: Outcome, time: float) -> None:
        if self.outcome is None:
            self.outcome, self.end_time = outcome, time

    def _has_arrived(self) -> bool:
        if self._task_judge is not None:
            return self._task_judge.all_done(self.state.pose)
        distance = math.dist(self.state.pose.tolist()[:2], self.stops[self._stops_passed].tolist())
        radius = self.settings.goal_radius
        if self._stops_passed == len(self.stops) - 1:
            return distance < radius
        self._stops_passed += distance < radius + _WAYPOINT_TOLERANCE
        return False


def robot_key(number: int) -> str:
    """The robot's block in a scenario."""
    return f"other_robots.{number - 1}" if number else "robot"


def place_robots(robots: Sequence[SimulatedRobot], world: World, unlocked: World) -> None:
    """Draw every robot's mission, in `world` if possible. `unlocked` is that world without its locked doors."""
    starts, goals = dict[int, tuple[Floats, float]](), dict[int, tuple[Floats, float]]()
    for robot in robots:
        for place, taken in ((robot.settings.start, starts), (robot.settings.goal, goals)):
            if place is not None and place.is_fixed:
                taken[robot.number] = np.array([place.x[0], place.y[0]]), robot.settings.radius
    for robot in robots:
        try:
            robot.place(world, list(starts.values()), list(goals.values()))
        except InputError:
            if world is unlocked:
                raise
            robot.place(unlocked, list(starts.values()), list(goals.values()))  # it is to find the door locked
            x, y, heading = robot.state.pose
            if gap_to_walls(robot.footprint, world.walls, x, y, heading, 1.0)[0] <= 0:
                raise InputError(f"{robot.key}.start: ({x:g}, {y:g}) is in a locked door; move it") from None
        starts[robot.number] = robot.state.pose[:2], robot.settings.radius
        if len(robot.stops):
            goals[robot.number] = robot.stops[-1], robot.settings.radius
    for first, second in combinations(robots, 2):
        if gap_to_robot(first.footprint, first.state.pose, second.footprint, second.state.pose)[0] <= 0:
            raise InputError(
                f"{second.key}.start: {second.settings.start} overlaps the robot at {first.key}.start, "
                f"{first.settings.start}; move them apart"
            )
