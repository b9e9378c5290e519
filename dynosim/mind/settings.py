"""The part of a scenario that a robot could know."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from dynosim.core.plugins import DEFINED_HERE
from dynosim.core.settings import Settings
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.flow.settings import FlowSettings
from dynosim.forecasting.registry import DEFAULT_PRIOR
from dynosim.planners.routes.obstacle_layer import ObstacleSettings
from dynosim.planners.settings import PlannerSettings
from dynosim.scene.settings import SceneSettings
from dynosim.world.sensor_settings import SensorSettings


def _built_in_in_any_case(name: str) -> str:
    """Built-in names ignore case, unless a notebook has defined a class such as `Slam`."""
    return name.lower() if name.lower() in ("slam", "oracle") and name not in DEFINED_HERE else name


_Perception = Annotated[
    str,
    BeforeValidator(lambda name: name, json_schema_input_type=Literal["slam", "oracle"] | str),
    AfterValidator(_built_in_in_any_case),
]


class PluginSettings(Settings):
    custom: dict[str, Any] = Field(default_factory=dict)  # the keyword parameters of a user's class


class MindSettings(Settings):
    dt: float = Field(0.1, ge=0.02, le=1.0)
    perception: _Perception = "slam"
    planner: str = "mpc"
    prior: str = DEFAULT_PRIOR
    sensors: SensorSettings = SensorSettings()
    tracker: TrackerSettings = TrackerSettings()
    obstacles: ObstacleSettings = ObstacleSettings()
    flow: FlowSettings = FlowSettings()
    scene: SceneSettings = SceneSettings()
    planners: PlannerSettings = PlannerSettings()
    priors: PluginSettings = PluginSettings()
    estimators: PluginSettings = PluginSettings()
