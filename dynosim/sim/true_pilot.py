"""A robot without a mind, for a learner that needs no belief: it has the truth, a route and perhaps a scan."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dynosim.core import seeds
from dynosim.core.records import Belief, Forecast, Manipulation, Plan
from dynosim.planners.base import PlannerContext
from dynosim.planners.routes.navigator import Navigator
from dynosim.sim.briefing import planner_settings
from dynosim.sim.frames import Frame
from dynosim.sim.pilot import true_frame
from dynosim.sim.robots import SimulatedRobot
from dynosim.sim.sensing import Sensing
from dynosim.sim.simulation import Simulation

_NO_COVARIANCE = np.zeros((3, 3))
_NO_FORECAST = Forecast(np.empty(0))


class TruePilot:
    """Its frames hold the truth in a belief's layout, without a forecast. It plans nothing and keeps no result.

    The route goes round the true furniture, since no obstacle layer runs to find it.
    """

    manipulation: Manipulation | None = None

    def __init__(self, simulation: Simulation, robot: SimulatedRobot, *, with_scan: bool) -> None:
        self._simulation, self.robot, scenario = simulation, robot, robot.scenario
        self._sensing = Sensing(simulation, robot.seed, robot.number)
        self._with_scan = with_scan or bool(scenario.world.doors)  # the route learns of closed doors from the scan
        self._context = PlannerContext(
            robot.settings,
            simulation.world_objects.world,
            scenario.dt,
            robot.settings.goal_radius,
            planner_settings(scenario),
            seeds.stream(robot.seed, "planner"),
            sensors=scenario.sensors,
        )
        self._navigator = Navigator(self._context)
        self._navigator.set_stops(robot.stops, loop=robot.settings.loop, search=False)

    def perceive(self, *, plan: bool) -> Frame:
        simulation, navigator = self._simulation, self._navigator
        time, truth, scan = self._sensing.observe_truth(with_scan=self._with_scan)
        belief = Belief(
            time, truth.pose, _NO_COVARIANCE, truth.motion, truth.people, _NO_FORECAST, truth.landmarks, scan
        )
        if self._context.world is not simulation.world_objects.world:
            self._context = replace(self._context, world=simulation.world_objects.world)
            navigator.set_context(self._context)
        navigator.should_clear_obstacles(time)  # which also forgets old blockages
        route = navigator.route(belief, can_stop=False)
        return true_frame(simulation, self.robot, belief=belief, goal=navigator.goal, route=route)

    def finish(self, frame: Frame, plan: Plan | None, stage_ms: Mapping[str, float]) -> Frame:
        return frame
