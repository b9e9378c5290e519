"""The scenario schema. Each block is defined beside the code that it configures."""

import json
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dynosim.agents.settings import CrowdSettings, Place
from dynosim.core.errors import InputError
from dynosim.core.robot import RobotModel
from dynosim.core.settings import Coordinate, NonNegative, Point, Positive, Reach, Settings, validated
from dynosim.formats.maps import is_image
from dynosim.mind.settings import MindSettings
from dynosim.planners.settings import Task
from dynosim.planners.tasks.patrol import Order
from dynosim.sim.scenarios.presets import Preset, sensors_of_other, with_body, with_lidar
from dynosim.world.doors import DoorSettings
from dynosim.world.layouts import Kind
from dynosim.world.objects import Event, ObjectSettings, RoomSettings
from dynosim.world.sensor_settings import SensorSettings

VERSION = 1  # of the scenario format
PHYSICS_STEP = 0.01  # seconds between collision checks, and between integration steps of the crowd
_MAX_ROBOTS = 1000


class WorldSettings(Settings):
    walls: tuple[tuple[Coordinate, Coordinate, Coordinate, Coordinate], ...] = ()
    polygons: tuple[Annotated[tuple[Point, ...], Field(min_length=3)], ...] = ()
    doors: tuple[DoorSettings, ...] = ()
    map: Path | None = None
    # For a map that is a plain image: its scale, as one of the first two.
    map_resolution: Annotated[float, Field(ge=1e-4, le=1000)] | None = None  # metres per pixel
    map_width: Reach | None = None  # metres across the whole image
    map_min_wall: NonNegative = 0.0  # metres; thinner lines, such as text and door swings, are not walls
    layout: Kind | None = None  # a building generated from each seed
    landmarks: tuple[Point, ...] = ()
    rooms: tuple[RoomSettings, ...] = ()
    objects: tuple[ObjectSettings, ...] = ()
    events: tuple[Event, ...] = ()

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        if self.map and is_image(self.map) and (self.map_resolution is None) == (self.map_width is None):
            raise ValueError(
                f"{self.map.name} is a plain image, which needs one scale; "
                "give either 'map_width' in metres, or 'map_resolution' in metres per pixel"
            )
        return self


class RobotSettings(RobotModel):
    """The `robot` block: a body, and where it has to go. docs/robots.md describes each key."""

    preset: Preset | None = None
    start: Place = Place(x=(0, 0), y=(0, 0), heading=0)
    # Without a goal, the robot stands still. A goal given by name becomes a task.
    goal: Annotated[Place | None, BeforeValidator(lambda goal: goal, json_schema_input_type=Place | str | None)] = None
    goal_radius: Positive = 0.3
    min_trip: NonNegative = 0.0  # between a start and a goal drawn from boxes
    waypoints: tuple[Point, ...] = ()  # visited before the goal
    loop: bool = False  # patrol the waypoints and the goal until the time limit
    visible: bool = True
    knows_floor_plan: bool = True  # False: the robot knows only its start and goal, and maps the rest
    tasks: Annotated[tuple[Task, ...], BeforeValidator(lambda tasks: tasks or ())] = ()
    patrol: Order | None = None
    reach: Positive = 1.2  # of the arm, from the robot's centre to an object's box

    @classmethod
    def _completed(cls, data: dict[str, Any]) -> dict[str, Any]:
        return super()._completed(with_body(data))

    @model_validator(mode="before")
    @classmethod
    def _named_goal_to_task(cls, data: Any) -> Any:
        if isinstance(data, dict) and isinstance(data.get("goal"), str):
            return data | {"goal": None, "tasks": [{"go": data["goal"]}], "patrol": None}
        return data

    @model_validator(mode="after")
    def _check_mission(self) -> Self:
        if self.goal is None and (self.waypoints or self.loop):
            raise ValueError("'waypoints' and 'loop' need a 'goal'; add one")
        if (self.goal is not None) + bool(self.tasks) + bool(self.patrol) > 1:
            raise ValueError("give only one of 'goal', 'tasks' and 'patrol'; set the others to null")
        actions = "".join("p" if task.pick else "d" for task in self.tasks if not task.go)
        if actions != "pd" * (len(actions) // 2) + "p" * (len(actions) % 2):
            raise ValueError("the robot has one hand: in 'tasks', 'pick' and 'place' must alternate, 'pick' first")
        return self


class OtherRobotSettings(RobotSettings):
    """One of `other_robots`. What it leaves out of `planner` and `sensors` is the scenario's."""

    planner: str | None = None
    # Kept as given, so that a later change to the scenario's sensors still reaches this robot.
    sensors: Annotated[
        dict[str, Any], BeforeValidator(lambda keys: keys or {}, json_schema_input_type=SensorSettings)
    ] = Field(default_factory=dict)


class Scenario(MindSettings):
    """Everything that defines an episode, apart from its seed."""

    version: int = Field(VERSION, ge=1)
    name: str = "scenario"
    description: Annotated[str, BeforeValidator(lambda text: "" if text is None else text)] = ""
    time_limit: float = Field(60.0, gt=0, le=1e7)
    world: WorldSettings = WorldSettings()
    robot: RobotSettings | None = None
    other_robots: Annotated[
        tuple[OtherRobotSettings, ...],
        BeforeValidator(lambda robots: () if robots is None else robots),
        Field(max_length=_MAX_ROBOTS),
    ] = ()
    crowd: CrowdSettings = CrowdSettings()

    @model_validator(mode="before")
    @classmethod
    def _check_version(cls, data: Any) -> Any:
        version = data.get("version") if isinstance(data, dict) else None
        if isinstance(version, int | float) and version > VERSION:
            raise ValueError(f"version {version} is from a newer dynosim, which this one cannot read; upgrade")
        return data

    @model_validator(mode="before")
    @classmethod
    def _apply_preset_lidar(cls, data: Any) -> Any:
        return with_lidar(data) if isinstance(data, dict) else data

    @field_validator("dt")
    @classmethod
    def _check_whole_steps(cls, dt: float) -> float:
        if abs(dt / PHYSICS_STEP - round(dt / PHYSICS_STEP)) > 1e-6:
            raise ValueError(f"must be a multiple of the physics step, {PHYSICS_STEP} s")
        return dt

    @model_validator(mode="after")
    def _check_other_robots(self) -> Self:
        if self.other_robots and self.robot is None:
            raise ValueError("'other_robots' needs a first one; move one of them to 'robot'")
        try:
            self.per_robot()
        except InputError as error:
            raise ValueError(str(error)) from None
        return self

    def per_robot(self) -> "list[Scenario]":
        """For each robot in order, the scenario with that one as its `robot`, and with its planner and sensors."""
        if self.robot is None:
            return []
        scenarios = [self]
        for index, other in enumerate(self.other_robots):
            keys = sensors_of_other(self.sensors, self.robot.preset, other.sensors, other.preset)
            sensors = validated(SensorSettings, keys, f"other_robots.{index}.sensors")
            scenarios.append(
                self.model_copy(
                    update={
                        "robot": other,
                        "planner": other.planner or self.planner,
                        "sensors": sensors,
                        "other_robots": (),
                    }
                )
            )
        return scenarios

    @property
    def plugins(self) -> tuple[str, ...]:
        """Every name that may stand for a user's class."""
        others = (robot.planner for robot in self.other_robots if robot.planner)
        return self.planner, self.prior, self.perception, self.crowd.model, self.crowd.prior, *others

    @property
    def substeps(self) -> int:
        """The number of physics steps in a tick."""
        return round(self.dt / PHYSICS_STEP)

    @property
    def has_scene_graph(self) -> bool:
        """Whether the robot keeps a scene graph."""
        if self.robot is not None and (self.robot.tasks or self.robot.patrol):
            return True
        is_furnished = bool(self.world.rooms or self.world.objects or self.world.events or self.scene.graph)
        return is_furnished if self.scene.enabled is None else self.scene.enabled

    @property
    def people_see_robot(self) -> bool:
        """Whether simulated people react to the robot."""
        return self.robot is not None and self.robot.visible and (self.crowd.tracks is None or self.crowd.reactive)


def scenario_schema() -> str:
    """The JSON Schema of a scenario, for editors."""
    schema = {"$schema": "https://json-schema.org/draft/2020-12/schema", **Scenario.model_json_schema()}
    return json.dumps(schema, indent=1) + "\n"
