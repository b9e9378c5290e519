"""The scenario schema. Each block is defined beside the code that it configures."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from dynosim.agents.robot import RobotModel
from dynosim.agents.settings import CrowdSettings, Place
from dynosim.core.settings import Coordinate, NonNegative, Point, Positive, Settings
from dynosim.planners.settings import PlannerSettings
from dynosim.slam.registry import DEFAULT_PRIOR
from dynosim.slam.settings import TrackerSettings
from dynosim.world.sensor_settings import SensorSettings

VERSION = 1
PHYSICS_STEP = 0.01


class WorldSettings(Settings):
    walls: tuple[tuple[Coordinate, Coordinate, Coordinate, Coordinate], ...] = ()
    polygons: tuple[Annotated[tuple[Point, ...], Field(min_length=3)], ...] = ()
    map: Path | None = None
    landmarks: tuple[Point, ...] = ()


class RobotSettings(RobotModel):
    start: Place = Place(x=(0, 0), y=(0, 0), heading=0)
    goal: Place | None = None  # without one, the robot stands and watches
    goal_radius: Positive = 0.3
    min_trip: NonNegative = 0.0  # between a start and a goal drawn from boxes
    waypoints: tuple[Point, ...] = ()  # visited before the goal
    loop: bool = False  # patrol the waypoints and the goal until the time limit
    visible: bool = True

    @model_validator(mode="after")
    def _has_somewhere_to_go(self) -> Self:
        if self.goal is None and (self.waypoints or self.loop):
            raise ValueError("'waypoints' and 'loop' need a 'goal'; add one")
        return self


class Scenario(Settings):
    """Everything that defines an episode, apart from its seed."""

    version: int = Field(VERSION, ge=1)
    name: str = "scenario"
    description: str = ""
    time_limit: float = Field(60.0, gt=0, le=1e7)
    dt: float = Field(0.1, ge=0.02, le=1.0)
    perception: Literal["slam", "oracle"] = "slam"
    planner: str = "mpc"
    prior: str = DEFAULT_PRIOR
    world: WorldSettings = WorldSettings()
    robot: RobotSettings | None = None
    crowd: CrowdSettings = CrowdSettings()
    sensors: SensorSettings = SensorSettings()
    tracker: TrackerSettings = TrackerSettings()
    planners: PlannerSettings = PlannerSettings()

    @model_validator(mode="before")
    @classmethod
    def _is_not_from_the_future(cls, data: Any) -> Any:
        version = data.get("version") if isinstance(data, dict) else None
        if isinstance(version, int | float) and version > VERSION:
            raise ValueError(f"version {version} is from a newer dynosim, which this one cannot read; upgrade")
        return data

    @field_validator("dt")
    @classmethod
    def _is_whole_physics_steps(cls, dt: float) -> float:
        if abs(dt / PHYSICS_STEP - round(dt / PHYSICS_STEP)) > 1e-6:
            raise ValueError(f"must be a multiple of the physics step, {PHYSICS_STEP} s")
        return dt

    @property
    def substeps(self) -> int:
        return round(self.dt / PHYSICS_STEP)

    @property
    def people_see_robot(self) -> bool:
        return self.robot is not None and self.robot.visible and self.crowd.tracks is None
