"""The closed loop: sense, believe, route, plan, move."""

import math
from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter

from dynosim.agents.robot import RobotModel
from dynosim.core import seeds
from dynosim.core.errors import DynosimError, PlannerError
from dynosim.core.records import Command, Plan
from dynosim.planners.base import Planner, PlannerContext
from dynosim.planners.navigator import Navigator
from dynosim.planners.registry import planner_class
from dynosim.sim import assets
from dynosim.sim.frames import STAGES, Frame
from dynosim.sim.loading import ScenarioLike, load_scenario
from dynosim.sim.perception import Perception
from dynosim.sim.results import Result, Tally
from dynosim.sim.scenario import RobotSettings, Scenario
from dynosim.sim.simulation import Simulation


class Episode:
    """One run of a scenario. Iterate over it for its frames, or call `run` for its result."""

    def __init__(
        self,
        scenario: ScenarioLike,
        *,
        seed: int = 0,
        planner: str | type[Planner] | None = None,
        prior: str | None = None,
    ) -> None:
        names = {"planner": planner.__name__ if isinstance(planner, type) else planner, "prior": prior}
        self.scenario = load_scenario(scenario, {key: name for key, name in names.items() if name})
        self.seed = seed
        planner_type = planner if isinstance(planner, type) else planner_class(self.scenario.planner)
        self.simulation = Simulation(self.scenario, seed)
        self._tally = Tally()
        self._finished = False
        self._perception: Perception | None = None
        self._navigator: Navigator | None = None
        body, robot = self.scenario.robot, self.simulation.robot
        if body is not None and robot is not None:
            self._perception = Perception(self.simulation, body, robot, seed)
            context = planner_context(self.simulation, body, seed)
            self._planner = planner_type(context)
            if len(self.simulation.stops):
                router = assets.router_for(context.world, body.radius)
                self._navigator = Navigator(self.simulation.stops, context, router, loop=body.loop)

    def __iter__(self) -> Iterator[Frame]:
        while not self._finished:
            yield self.step()

    def run(self) -> Result:
        for _ in self:
            pass
        return self.result()

    def step(self, command: Command | None = None) -> Frame:
        """One tick. A `command` takes the place of the planner's."""
        if self._finished:
            raise DynosimError("the episode is over; make a new one")
        simulation, robot, clock = self.simulation, self.simulation.robot, _StageClock()
        self._finished = simulation.outcome is not None
        frame = Frame(simulation.time, simulation.people, clock.stage_ms, robot)

        if robot is not None and self._perception is not None:
            observation = self._perception.sensors.observe(frame.time, robot, frame.people)
            clock.lap("sensors")
            belief = self._perception.believe(observation, robot, frame.people)
            clock.lap("tracker", forecast=self._perception.estimator.forecast_seconds)
            goal = route = plan = None
            if self._navigator is not None:
                route, goal = self._navigator.route(belief.pose, belief.pose_covariance), self._navigator.goal
            if command is not None:
                plan = _checked(command)
            elif route is not None and not self._finished:
                plan = _checked(self._planner.plan(belief, route.copy()))
            clock.lap("planner")
            frame = replace(frame, observation=observation, belief=belief, goal=goal, route=route, plan=plan)

        if not self._finished:
            simulation.step(frame.plan.command if frame.plan else Command())
            clock.lap("crowd")
            frame = replace(frame, motion=simulation.robot.motion) if simulation.robot else frame
        self._tally.add(frame)
        return frame

    def result(self) -> Result:
        simulation, tally = self.simulation, self._tally
        if simulation.outcome is None:
            raise DynosimError("the episode is still running; call run(), or step it to its end")
        gap = min(simulation.contacts.person_gap, simulation.contacts.wall_gap)
        tick_ms, stage_ms = tally.timings()
        return Result(
            scenario=self.scenario.name,
            seed=self.seed,
            planner=self.scenario.planner,
            prior=self.scenario.prior,
            outcome=simulation.outcome,
            time=simulation.time,
            collided_with=simulation.contacts.collision,
            min_clearance=gap if math.isfinite(gap) else None,
            appearances=simulation.contacts.appearances,
            robot_rmse=tally.robot_error.value,
            people_rmse=tally.people_error.value,
            unsafe_ticks=tally.unsafe_ticks,
            solver_failures=tally.solver_failures,
            tracker_failures=self._perception.estimator.failures if self._perception else 0,
            tick_ms=tick_ms,
            stage_ms=stage_ms,
        )


def run(
    scenario: ScenarioLike,
    *,
    seed: int = 0,
    planner: str | type[Planner] | None = None,
    prior: str | None = None,
) -> Result:
    """Run one episode to its end."""
    return Episode(scenario, seed=seed, planner=planner, prior=prior).run()


def check_scenario(scenario: Scenario, seed: int) -> None:
    """Raise what would stop any episode from starting, without running the planner's code."""
    planner_class(scenario.planner)
    Episode(scenario, seed=seed, planner=Planner)


def planner_context(simulation: Simulation, body: RobotSettings, seed: int) -> PlannerContext:
    scenario = simulation.scenario
    model = RobotModel(**{key: getattr(body, key) for key in RobotModel.model_fields})
    rng = seeds.stream(seed, "planner")
    return PlannerContext(model, simulation.world, scenario.dt, body.goal_radius, scenario.planners, rng)


def _checked(answer: object) -> Plan:
    plan = Plan(answer) if isinstance(answer, Command) else answer
    if not (isinstance(plan, Plan) and isinstance(plan.command, Command)):
        raise PlannerError(f"the planner returned {type(answer).__name__}; return a dynosim.Command or Plan")
    if not math.isfinite(plan.command.v + plan.command.omega + plan.command.lateral):
        raise PlannerError(f"the planner returned {plan.command}, which is not finite")
    return plan


class _StageClock:
    def __init__(self) -> None:
        self.stage_ms = dict.fromkeys(STAGES, 0.0)
        self._last = perf_counter()

    def lap(self, stage: str, **parts: float) -> None:
        """Charge the time since the last lap to `stage`, less the seconds that belong to other `parts`."""
        now = perf_counter()
        for name, seconds in {stage: now - self._last - sum(parts.values()), **parts}.items():
            self.stage_ms[name] = 1000 * seconds
        self._last = now
