"""One tick of the robot's software: tracking, forecasting, map updates, routing and control."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynosim.control.controller import Controller
from dynosim.core import seeds
from dynosim.core.arrays import Floats, finite_numbers
from dynosim.core.clock import StageClock
from dynosim.core.errors import InputError
from dynosim.core.plugins import create
from dynosim.core.records import Belief, Command, Manipulation, Observation, OccupancyMap, Plan
from dynosim.core.robot import RobotModel
from dynosim.core.settings import validated
from dynosim.flow.flow_map import FlowMap
from dynosim.flow.learner import FlowLearner
from dynosim.forecasting.base import PriorContext
from dynosim.forecasting.registry import make_prior
from dynosim.mind.decision import Decision
from dynosim.mind.estimator import ESTIMATORS, EstimatorContext, checked_belief, estimator_class
from dynosim.mind.sensor_guard import SensorGuard
from dynosim.mind.settings import MindSettings
from dynosim.planners.base import Planner, PlannerContext
from dynosim.planners.registry import planner_class
from dynosim.planners.routes.blockages import obstacles_besides_doors
from dynosim.planners.routes.navigator import Navigator
from dynosim.planners.routes.obstacle_layer import ObstacleLayer
from dynosim.planners.settings import Task
from dynosim.planners.tasks.executor import TaskExecutor
from dynosim.planners.tasks.goal_finder import GoalFinder
from dynosim.planners.tasks.patrol import Order, Patrol
from dynosim.scene.graph import SceneGraph
from dynosim.scene.sentences import SentenceResult, tell
from dynosim.scene.updater import SceneUpdater
from dynosim.world.world import World


class Mind:
    """The robot's software, from sensor readings to the next command. Make one with `load_mind`.

    It has no access to the truth, and runs the same in simulation, on a log and on a robot. Call `step` with each
    observation. Between steps, give it orders with `set_goal`, `set_tasks`, `patrol`, `stop` and `hear`.
    """

    def __init__(
        self,
        settings: MindSettings,
        robot: RobotModel,
        start: ArrayLike,
        *,
        floor_plan: World | None,
        seed: int = 0,
        goal_radius: float = 0.3,
        reach: float = 1.2,
        person_radius: float = 0.3,
        robot_visible: bool = True,
        scene: SceneGraph | None = None,
        flow: FlowMap | None = None,
        planner: str | type[Planner] | None = None,
    ) -> None:
        self._settings, self._reach, self._floor_plan = settings, reach, floor_plan or World()
        prior_context = PriorContext(
            settings.dt, settings.tracker, seeds.stream(seed, "prior"), robot_visible, settings.priors.custom
        )
        context = EstimatorContext(
            start=finite_numbers(start, 3, "start is three finite numbers: x, y and heading"),
            robot=robot,
            world=floor_plan,
            dt=settings.dt,
            sensors=settings.sensors,
            settings=settings.tracker,
            person_radius=person_radius,
            prior=make_prior(settings.prior, prior_context),
            rng=seeds.stream(seed, "estimator"),
        )
        self.estimator = create(estimator_class(settings.perception), context, settings.estimators.custom, "estimators")
        self._flow = FlowLearner(settings.flow, flow) if settings.flow.enabled or flow is not None else None
        self.scene_updater: SceneUpdater | None = None
        if scene is not None:
            self.scene_updater = SceneUpdater(
                scene, settings.scene, settings.sensors.objects, self._floor_plan, self.flow
            )
        self._guard = SensorGuard(robot, settings.sensors)
        self._obstacles = ObstacleLayer(settings.obstacles, settings.sensors)
        rng, world, has_plan = seeds.stream(seed, "planner"), self._known_world(), floor_plan is not None
        self.context = PlannerContext(
            robot,
            world,
            settings.dt,
            goal_radius,
            settings.planners,
            rng,
            self.flow,
            scene,
            settings.sensors,
            has_plan,
            robot_visible=robot_visible,
        )
        self.set_planner(planner or settings.planner)
        self._navigator: Navigator | None = None
        self._executor: TaskExecutor | None = None
        self._behaviour: TaskExecutor | Patrol | None = None
        self._finder: GoalFinder | None = None
        self._time = -math.inf

    def step(self, observation: Observation, *, plan: bool = True, now: float | None = None) -> Decision:
        """One tick. Observations come in order of time, at any intervals.

        With `plan=False` it does everything except run the Controller, for a caller that drives the robot itself.
        `now` is the time of this call, on the observations' clock; by default their own time plus `sensors.latency`.
        Data that are later than that slow the robot, and stop it when they are 0.5 s later.
        """
        clock = StageClock()
        observation = self._guard.filter(observation, now, drives=plan)
        belief = self._estimate(observation)
        clock.lap("tracker", forecast=self.estimator.forecaster.seconds)

        replies = tuple(self.hear(sentence) for sentence in observation.sentences)
        if self.scene_updater is not None:
            if observation.manipulated is not None and self._executor is not None:
                self._executor.manipulated(observation.manipulated)
                self.scene_updater.refresh()
            self.scene_updater.update(belief, observation.objects)
        if self._flow is not None:
            self._flow.update(belief)
        self._update_world(belief, observation)
        clock.lap("maps")

        manipulation = self._choose_goal(belief)
        self.controller.observe(
            belief, self._guard.lateness, self._guard.speed_factor, may_reverse=self._guard.may_reverse
        )
        route, chosen, arrived = self._navigate(belief, plan)
        clock.lap("planner")
        warning = self._guard.warning if plan else None
        return Decision(belief, self.goal, route, chosen, manipulation, replies, clock.stage_ms, arrived, warning)

    @property
    def planner(self) -> Planner:
        """The local planner."""
        return self.controller.planner

    @planner.setter
    def planner(self, planner: Planner) -> None:
        self.controller = Controller(planner, self.context)

    @property
    def goal(self) -> Floats | None:
        """The present goal or waypoint, if any."""
        return self._navigator.goal if self._navigator else None

    @property
    def flow(self) -> FlowMap | None:
        """Its current flow map."""
        return self._flow.map if self._flow else None

    @property
    def scene(self) -> SceneGraph | None:
        """Its current scene graph."""
        return self.context.scene

    def occupancy(self) -> OccupancyMap | None:
        """The map that it has made, or else its floor plan with the obstacles seen, apart from doors; or None."""
        made, world = self.estimator.occupancy(), self.context.world
        world = world.with_obstacles(obstacles_besides_doors(world))
        return made if made is not None or world.is_open else world.as_map()

    def set_goal(self, goal: ArrayLike | str, *, waypoints: Iterable[ArrayLike] = (), loop: bool = False) -> None:
        """Drive to a point (x, y) in metres, or to the room or object of that name, in place of earlier orders.

        It passes the `waypoints` first. With `loop`, it goes round them and the goal until told otherwise.
        """
        if isinstance(goal, str):
            if loop or list(waypoints):
                raise InputError(f"waypoints and loop go with a point, not with '{goal}'; use set_tasks for names")
            self.set_tasks([{"go": goal}])
            return
        stops = [finite_numbers(point, 2, "a goal is two finite numbers: x and y") for point in (*waypoints, goal)]
        self._behaviour = None
        self._set_stops(np.array(stops), loop=loop)

    def set_tasks(self, tasks: Iterable[Task | Mapping[str, Any]]) -> None:
        """Work through tasks such as `{"pick": "mug"}`, written as in `robot.tasks`, in place of earlier orders.

        It keeps what it holds, and first waits for any pick or place that it has asked for.
        """
        checked = [validated(Task, task, f"task {number}") for number, task in enumerate(tasks, 1)]
        self._behaviour = self._executor = self._executor or TaskExecutor(self._graph_for("a task"), self._reach)
        self._executor.set_tasks(checked)

    def patrol(self, order: Order = "decay") -> None:
        """Revisit objects to keep the scene graph up to date: the likeliest to have moved first, or `round-robin`."""
        self._behaviour = Patrol(order, self._graph_for("a patrol"))

    def stop(self) -> None:
        """Drop all orders. It stands still, and goes on tracking and learning."""
        self._navigator = self._behaviour = None

    def hear(self, sentence: str) -> SentenceResult:
        """Change the scene graph as a sentence such as "the mug is in the kitchen" says, or say why not."""
        if self.scene_updater is None:
            return SentenceResult(reason="this scenario has no scene graph")
        told = tell(self.scene_updater.graph, sentence)
        self.scene_updater.refresh()
        return told

    def set_planner(self, planner: str | type[Planner]) -> None:
        """Switch to another local planner, given as a class or by its name."""
        kind = planner if isinstance(planner, type) else planner_class(planner)
        self.planner = create(kind, self.context, self._settings.planners.custom, "planners")

    def _estimate(self, observation: Observation) -> Belief:
        if not self._time < observation.time < math.inf:
            raise InputError(f"the observation at {observation.time} s is not after the last one; give them in order")
        forecaster = self.estimator.forecaster
        forecaster.world, forecaster.flow = self.context.world, self.flow
        forecaster.flow_horizon = self._settings.flow.horizon
        # Most people yield to the robot, but a plan that expects this collides with those who do not.
        forecaster.heeded = self._navigator is None or self._settings.tracker.expect_yielding
        belief = self.estimator.update(observation)
        self._time = observation.time
        if self._settings.perception in ESTIMATORS:
            return belief
        belief = checked_belief(self.estimator, belief)
        return replace(belief, forecast=forecaster.bend_external(belief.forecast, belief.people))

    def _known_world(self) -> World:
        return self.scene_updater.world if self.scene_updater else self._floor_plan

    def _update_world(self, belief: Belief, observation: Observation) -> None:
        """Update the obstacle layer, and pass any change of the known world to the planners."""
        if self._navigator is not None and self._navigator.should_clear_obstacles(belief.time):
            self._obstacles.clear_blocking(belief.pose[:2])
        world = self._obstacles.update(belief, observation.people, self._known_world())
        if world is self.context.world:
            return
        if world.known is not self.context.world.known:
            self._finder = None
        self.context = replace(self.context, world=world)
        self.controller.set_world(world)
        if self._navigator is not None:
            self._navigator.set_context(self.context)

    def _choose_goal(self, belief: Belief) -> Manipulation | None:
        """Get the goal from the task or patrol, with any request for the arm."""
        if self._behaviour is None:
            return None
        if self._finder is None:
            graph, world = self._graph_for("a task"), self.context.world.known
            self._finder = GoalFinder(graph, self._floor_plan, world, self.context.robot)
        goal = self._behaviour.goal(belief, self._finder)
        if self.goal is None or not np.array_equal(goal, self.goal):
            self._set_stops(goal[None].copy())
        return self._behaviour.request() if isinstance(self._behaviour, TaskExecutor) else None

    def _navigate(self, belief: Belief, plan: bool) -> tuple[Floats | None, Plan, bool]:
        """The route, the plan, and whether the robot has arrived."""
        if self._navigator is None:
            return None, Plan(Command()), False
        route, goal_checker = self._navigator.route(belief, can_stop=plan), self._navigator.goal_checker
        behaviour = self._behaviour
        is_last_goal = behaviour is None or (isinstance(behaviour, TaskExecutor) and behaviour.has_last_goal)
        if not plan:
            chosen = Plan(Command())
        elif not self._guard.speed_factor:
            chosen = self.controller.halt()
        elif (blockage := self._navigator.waits_for) is not None:
            chosen = self.controller.brake(belief, facing=blockage)
        elif is_last_goal and goal_checker.should_stop:
            chosen = self.controller.brake(belief)
        else:
            chosen = self.controller.step(belief, route, is_patient=not self._navigator.avoids_someone)
        return route, chosen, is_last_goal and goal_checker.arrived

    def _set_stops(self, stops: Floats, *, loop: bool = False) -> None:
        self._navigator = self._navigator or Navigator(self.context)
        # A task's goal is only a good place to stand, so it is not searched for.
        self._navigator.set_stops(stops, loop=loop, search=self._behaviour is None)

    def _graph_for(self, purpose: str) -> SceneGraph:
        if self.scene is None:
            raise InputError(f"{purpose} needs a scene graph; give load_mind one as scene=, or set scene.enabled")
        return self.scene
