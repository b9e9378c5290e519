"""The simulator's half of a tick: the crowd, the doors, the robots' bodies, and the episode's outcome."""

import math

import numpy as np

from dynosim.agents.behaviour.placement import BlockedPlaceError
from dynosim.agents.bodies import CrowdContext, CrowdSweep
from dynosim.agents.crowd import Crowd, SimulatedCrowd
from dynosim.agents.models.registry import crowd_model_class
from dynosim.agents.replay import ReactiveCrowd, ReplayedCrowd
from dynosim.agents.robot import as_disc, bounding_disc, move
from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.plugins import create
from dynosim.core.records import Command, Manipulation, Objects, People, RobotState
from dynosim.planners.routes.router import router_for
from dynosim.sim import assets
from dynosim.sim.collisions import ContactMonitor
from dynosim.sim.doors import Doors
from dynosim.sim.objects import WorldObjects
from dynosim.sim.robots import Outcome, SimulatedRobot, place_robots
from dynosim.sim.scenarios.scenario import Scenario


class Simulation:
    """The true state of an episode: `robots`, `people`, `world`, `doors` and, once all have ended, `outcome`.

    `world` is the floor plan with the furniture and the locked doors. `robot`, `stops` and `contacts` are the first
    robot's.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario = scenario
        self.floor_plan = assets.world_for(scenario.world)
        self.doors = Doors(scenario.world.doors, self.floor_plan)
        self.world_objects = objects = WorldObjects(scenario.world, self.floor_plan, seed)
        self._furnished, self.world = objects.world, objects.world.with_walls(self.doors.locked)
        self.landmarks = np.array(scenario.world.landmarks, dtype=float).reshape(-1, 2)
        self.tick = 0
        self.time = 0.0  # seconds since the start
        self.outcome: Outcome | None = None
        self._last_tick = math.ceil(scenario.time_limit / scenario.dt - 1e-9)
        self._discs: People | None = None
        self.robots = [SimulatedRobot(own, number, seed, objects) for number, own in enumerate(scenario.per_robot())]
        try:
            place_robots(self.robots, self.world, self._furnished)
            self.crowd = self._make_crowd(seed)
        except BlockedPlaceError as error:
            raise objects.naming_furniture(error) from None
        self._move_doors(has_changed=True)

    @property
    def robot(self) -> RobotState | None:
        return self.robots[0].state if self.robots else None

    @property
    def stops(self) -> Floats:
        return self.robots[0].stops if self.robots else np.empty((0, 2))

    @property
    def contacts(self) -> ContactMonitor:
        return self.robots[0].contacts

    @property
    def people(self) -> People:
        """Everyone's true state."""
        return self.crowd.people

    @property
    def objects(self) -> Objects | None:
        """The true objects; None if the scenario has none."""
        return self.world_objects.objects if self.scenario.world.objects or self.scenario.world.events else None

    def robots_besides(self, number: int) -> People | None:
        """The other robots as discs; None if there is no other."""
        return self._robot_discs().select(np.arange(len(self.robots)) != number) if len(self.robots) > 1 else None

    def bodies(self) -> Floats:
        """x, y and radius of each person, and then of each robot."""
        robots = ([*robot.state.pose[:2], robot.state.radius] for robot in self.robots)
        return np.vstack([np.column_stack([self.people.positions, self.people.radii]), *robots])

    def set_goal(self, goal: Floats) -> None:
        """Judge the first robot's success by the point (x, y) from now on. Its mind is not told."""
        self.robots[0].set_goal(goal)

    def manipulate(self, robot: SimulatedRobot, manipulation: Manipulation) -> None:
        """Use a robot's arm. It fails if there is nothing to grasp, or no room to place the object."""
        state, reach = robot.state, robot.settings.reach
        robot.manipulated = self.world_objects.handle(manipulation, robot.hand, state.pose, state.radius, reach)

    def follow_furniture(self) -> None:
        """Pass moved furniture on to the collision check and the crowd."""
        if self._furnished is not self.world_objects.world:
            self._furnished = self.world_objects.world
            self.world = self._furnished.with_walls(self.doors.locked)
            self._move_doors(has_changed=True)
            if isinstance(self.crowd, SimulatedCrowd):
                self.furnish(self.crowd)

    def furnish(self, crowd: SimulatedCrowd) -> None:
        """Give a crowd the world as it is now."""
        crowd.set_world(self.world, router_for(self.world, self.scenario.crowd.largest_radius), self.objects)

    def step(self, *commands: Command) -> None:
        """Advance one tick, with a command for each robot in order. Those without one are told to stop."""
        sweeps, seen = [], []
        for number, robot in enumerate(self.robots):
            before = robot.state
            sweeps.append(robot.drive(commands[number] if number < len(commands) else Command(), self.time))
            if robot.settings.visible:
                seen.append(bounding_disc(robot.footprint, before, sweeps[-1]))
        self._check_contacts(sweeps, self.crowd.step(seen))
        self.tick, self._discs = self.tick + 1, None
        self.time = round(self.tick * self.scenario.dt, 9)
        if self.world_objects.may_change:
            self.world_objects.advance(self.time, self.scenario.dt, self.bodies())
        self.follow_furniture()
        self._move_doors()
        is_last_tick = self.tick >= self._last_tick
        for robot in self.robots:
            robot.judge(self.time, is_last_tick=is_last_tick)
        if not self.robots:
            self.outcome = "done" if is_last_tick else None
        elif all(robot.outcome for robot in self.robots):
            self.outcome = self.robots[0].outcome

    def stop(self) -> None:
        """End it here. The outcome of every robot that has none is `stopped`."""
        for robot in self.robots:
            robot.end("stopped", self.time)
        self.outcome = self.outcome or (self.robots[0].outcome if self.robots else "stopped")

    def _check_contacts(self, sweeps: list[Floats], crowd: CrowdSweep) -> None:
        for robot, sweep in zip(self.robots, sweeps, strict=True):
            if robot.outcome is None:
                others = [(other.footprint, sweeps[other.number][1:]) for other in self.robots if other is not robot]
                robot.contacts.check(sweep[1:], crowd, others)

    def _robot_discs(self) -> People:
        if self._discs is None:
            self._discs = People.of_robots([as_disc(robot.footprint, robot.state) for robot in self.robots])
        return self._discs

    def _move_doors(self, *, has_changed: bool = False) -> None:
        """Update the doors, and the walls that robots can hit. `has_changed` says that the furniture has."""
        closed = self.doors.closed
        if self.scenario.world.doors:
            self.doors.update(self.time, self.scenario.dt, self.people, self._robot_discs())
        if has_changed or self.doors.closed is not closed:
            walls = self._furnished.with_walls(self.doors.closed).walls
            for robot in self.robots:
                robot.contacts.walls = walls

    def _make_crowd(self, seed: int) -> Crowd:
        scenario, settings, states = self.scenario, self.scenario.crowd, [robot.state for robot in self.robots]
        context = CrowdContext(settings, self.world, scenario.dt, scenario.substeps, seeds.stream(seed, "crowd"))
        if settings.tracks is not None:
            replay = ReactiveCrowd if settings.reactive else ReplayedCrowd
            return replay(assets.recording_for(settings, settings.tracks), context, states, scenario.time_limit)
        kind = crowd_model_class(settings.model)
        model = create(kind, context, settings.custom, "crowd")
        crowd = SimulatedCrowd(model, router_for(self.world, settings.largest_radius), states, seed, self.objects)
        if settings.warm_up:  # people avoid even an invisible robot, since its start must be clear
            sweeps = (move(state, Command(), scenario.dt, scenario.substeps)[1] for state in states)
            crowd.warm_up(
                settings.warm_up, list(map(bounding_disc, (robot.footprint for robot in self.robots), states, sweeps))
            )
        return crowd
