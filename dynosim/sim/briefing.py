"""From a scenario to a mind, which is told only what a robot could know."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from dynosim.core.errors import InputError
from dynosim.core.robot import RobotModel
from dynosim.flow.flow_map import FlowMap
from dynosim.mind.mind import Mind
from dynosim.mind.settings import MindSettings
from dynosim.planners.base import Planner
from dynosim.planners.settings import PlannerSettings
from dynosim.scene.graph import SceneGraph
from dynosim.sim import assets
from dynosim.sim.mission import start_pose, stops_of
from dynosim.sim.objects import starting_graph
from dynosim.sim.scenarios.loading import ScenarioLike, load_scenario, with_layout
from dynosim.sim.scenarios.scenario import OtherRobotSettings, RobotSettings, Scenario


def load_mind(
    scenario: ScenarioLike,
    *,
    start: ArrayLike | None = None,
    seed: int = 0,
    scene: SceneGraph | str | Path | None = None,
    flow: FlowMap | str | Path | None = None,
    planner: str | type[Planner] | None = None,
) -> Mind:
    """A robot's mind without the simulator, to feed from a loop of your own.

    It has the scenario's robot, sensors, floor plan, prior and planner. It also takes the robot's tasks or patrol, or
    its goal if that is a point and not a box to draw from.

    Args:
        scenario: A built-in's name, a YAML file, a dictionary or a `Scenario`.
        start: x and y in metres, and the heading in radians. By default `robot.start`, which must then be a point.
        seed: With an episode's seed, start and observations, the mind gives that episode's commands.
        scene: The scene graph to start with, or its file. By default, what the scenario's `scene` block says.
        flow: The flow map to start with, or its file. The mind goes on changing a graph or map that it is given.
        planner: A name or a class, in place of the scenario's planner.
    """
    loaded = with_layout(load_scenario(scenario), seed)
    body = loaded.robot or RobotSettings()
    goal = np.array([body.goal.x[0], body.goal.y[0]]) if body.goal and body.goal.is_fixed else None
    if start is None:
        if not body.start.is_fixed:
            raise InputError(
                "robot.start is a box to draw from; tell load_mind where the robot is, as start=(x, y, heading)"
            )
        start = start_pose(body, np.array([body.start.x[0], body.start.y[0]]), stops_of(body, goal))
    if scene is None and loaded.has_scene_graph:
        scene = starting_graph(loaded, seed)
    mind = Mind(
        mind_settings(loaded),
        RobotModel(**{key: getattr(body, key) for key in RobotModel.model_fields}),
        start,
        floor_plan=assets.world_for(loaded.world) if body.knows_floor_plan else None,
        seed=seed,
        goal_radius=body.goal_radius,
        reach=body.reach,
        person_radius=loaded.crowd.largest_radius,
        robot_visible=loaded.people_see_robot,
        scene=SceneGraph.load(scene) if isinstance(scene, str | Path) else scene,
        flow=FlowMap.load(flow) if isinstance(flow, str | Path) else flow,
        planner=planner,
    )
    if body.tasks:
        mind.set_tasks(body.tasks)
    elif body.patrol:
        mind.patrol(body.patrol)
    elif goal is not None:
        stops = stops_of(body, goal, np.asarray(start, float)[:2])
        mind.set_goal(stops[-1], waypoints=stops[:-1], loop=body.loop)
    return mind


def mind_settings(scenario: Scenario) -> MindSettings:
    """A copy without the world and the crowd, so that the mind holds no reference to them."""
    settings = {key: getattr(scenario, key) for key in MindSettings.model_fields}
    return MindSettings(**settings | {"planners": planner_settings(scenario)})


def planner_settings(scenario: Scenario) -> PlannerSettings:
    """With `route.give_way` on, if it is unset and there are doors or other robots."""
    planners = scenario.planners
    is_shared = bool(scenario.other_robots) or isinstance(scenario.robot, OtherRobotSettings)
    if planners.route.give_way is None and (is_shared or scenario.world.doors):
        return planners.model_copy(update={"route": planners.route.model_copy(update={"give_way": True})})
    return planners
