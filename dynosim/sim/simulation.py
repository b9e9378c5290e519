"""The simulator's half of a tick: the crowd, the robot's body, and the episode's outcome."""

import math
from typing import Literal

import numpy as np

from dynosim.agents.behaviour.placement import BlockedPlaceError
from dynosim.agents.bodies import CrowdContext
from dynosim.agents.crowd import Crowd, SimulatedCrowd
from dynosim.agents.models.registry import crowd_model_class
from dynosim.agents.replay import ReactiveCrowd, ReplayedCrowd
from dynosim.agents.robot import at_rest, bounding_disc, move
from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.dynamics import DelayLine
from dynosim.core.errors import InputError
from dynosim.core.plugins import create
from dynosim.core.records import Command, Manipulation, Objects, People, RobotState
from dynosim.core.robot import RobotModel
from dynosim.planners.routes.router import router_for
from dynosim.sim import assets
from dynosim.sim.collisions import ContactMonitor
from dynosim.sim.mission import TaskJudge, draw_mission
from dynosim.sim.objects import WorldObjects
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.world.footprint import Footprint

Outcome = Literal["success", "collision", "timeout", "done", "stopped"]

_WAYPOINT_TOLERANCE = 1.5  # metres beyond `goal_radius`, since the robot cannot tell that drift made it miss one


class Simulation:
    """The true state of an episode: `robot`, `people`, `world`, `contacts` and, once it has ended, `outcome`."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario = scenario
        robot = scenario.robot
        self.floor_plan = assets.world_for(scenario.world)
        self.world_objects = WorldObjects(scenario.world, self.floor_plan, seed)
        self.world = self.world_objects.world
        self.landmarks = np.array(scenario.world.landmarks, dtype=float).reshape(-1, 2)
        self.tick = 0
        self.outcome: Outcome | None = None
        self.robot: RobotState | None = None
        self.stops: Floats = np.empty((0, 2))
        self.footprint = Footprint.of(robot or RobotModel())
        self.contacts = ContactMonitor(self.world.walls, self.footprint)
        self._commands = DelayLine(robot.command_delay if robot else 0.0)
        self.manipulated: bool | None = None  # whether the arm succeeded; reset once the robot has sensed it
        self._stops_passed = 0
        self._last_tick = math.ceil(scenario.time_limit / scenario.dt - 1e-9)
        self._task_judge: TaskJudge | None = None
        self._has_no_end = robot is None or robot.loop or not (robot.goal or robot.tasks)
        if robot is not None and robot.tasks:
            self._task_judge = TaskJudge(robot.tasks, scenario.world, self.world_objects, robot.reach)
        try:
            if robot is not None:
                router = router_for(self.world, robot.half_width)
                start, self.stops = draw_mission(robot, self.world, router, seeds.stream(seed, "robot"))
                self.robot = at_rest(start, robot.radius)
            self.crowd = self._make_crowd(seed)
        except BlockedPlaceError as error:
            if (obstacle := self.world_objects.describe_obstacle(error.point)) is None:
                raise
            raise InputError(f"{error.subject} is {obstacle}; move one of them") from None

    @property
    def time(self) -> float:
        """Seconds since the start."""
        return round(self.tick * self.scenario.dt, 9)

    @property
    def people(self) -> People:
        """Everyone's true state."""
        return self.crowd.people

    @property
    def objects(self) -> Objects | None:
        """The true objects; None if the scenario has none."""
        return self.world_objects.objects if self.scenario.world.objects or self.scenario.world.events else None

    def bodies(self) -> Floats:
        """x, y and radius of each person, and then of the robot."""
        people = np.column_stack([self.people.positions, self.people.radii])
        return people if self.robot is None else np.vstack([people, [*self.robot.pose[:2], self.robot.radius]])

    def set_goal(self, goal: Floats) -> None:
        """Judge success by the point (x, y) from now on. The robot's mind is not told."""
        self.stops, self._stops_passed, self._task_judge, self._has_no_end = goal[None], 0, None, False

    def manipulate(self, manipulation: Manipulation) -> None:
        """Use the robot's arm. It fails if there is nothing to grasp, or no room to place the object."""
        robot, body = self.robot, self.scenario.robot
        assert robot and body
        self.manipulated = self.world_objects.handle(manipulation, robot.pose, robot.radius, body.reach)

    def follow_furniture(self) -> None:
        """Pass moved furniture on to the collision check and the crowd."""
        if self.world is not self.world_objects.world:
            self.world = self.world_objects.world
            self.contacts.walls = self.world.walls
            if isinstance(self.crowd, SimulatedCrowd):
                self.crowd.set_world(self.world, router_for(self.world, self.scenario.crowd.largest_radius))

    def step(self, command: Command) -> None:
        """Advance one tick. The robot follows `command` with its delay, and within its limits."""
        scenario, body, before = self.scenario, self.scenario.robot, self.robot
        if body is None or before is None:
            self.crowd.step(None)
        else:
            self._commands.send(self.time, command)
            motion = body.limited(self._commands.mean(self.time, self.time + scenario.dt), before.motion, scenario.dt)
            self.robot, states = move(before, motion, scenario.dt, scenario.substeps)
            seen = bounding_disc(self.footprint, before, states) if body.visible else None
            self.contacts.check(states[1:], self.crowd.step(seen))
        self.tick += 1
        if self.objects is not None:
            self.world_objects.advance(self.time, scenario.dt, self.bodies())
            self.follow_furniture()
        self.outcome = self._find_outcome()

    def _find_outcome(self) -> Outcome | None:
        body = self.scenario.robot
        if self.contacts.collision:
            return "collision"
        if body is None or self.robot is None or self._has_no_end:
            return "done" if self.tick >= self._last_tick else None
        if self._has_arrived(self.robot.pose, body.goal_radius):
            return "success"
        return "timeout" if self.tick >= self._last_tick else None

    def _has_arrived(self, pose: Floats, goal_radius: float) -> bool:
        if self._task_judge is not None:
            return self._task_judge.all_done(pose)
        distance = math.dist(pose[:2], self.stops[self._stops_passed])
        if self._stops_passed == len(self.stops) - 1:
            return distance < goal_radius
        self._stops_passed += distance < goal_radius + _WAYPOINT_TOLERANCE
        return False

    def _make_crowd(self, seed: int) -> Crowd:
        scenario, settings = self.scenario, self.scenario.crowd
        context = CrowdContext(settings, self.world, scenario.dt, scenario.substeps, seeds.stream(seed, "crowd"))
        if settings.tracks is not None:
            replay = ReactiveCrowd if settings.reactive else ReplayedCrowd
            return replay(assets.recording_for(settings, settings.tracks), context, self.robot, scenario.time_limit)
        kind = crowd_model_class(settings.model)
        model = create(kind, context, settings.custom, "crowd")
        crowd = SimulatedCrowd(model, router_for(self.world, settings.largest_radius), self.robot, seed)
        if settings.warm_up:
            standing = None
            if self.robot is not None:  # even an invisible robot, since its start must be clear
                _, states = move(self.robot, Command(), scenario.dt, scenario.substeps)
                standing = bounding_disc(self.footprint, self.robot, states)
            crowd.warm_up(settings.warm_up, standing)
        return crowd
