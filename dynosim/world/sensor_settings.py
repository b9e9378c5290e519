"""The sensors' data sheet, which the tracker may read as well."""

import math
from typing import Annotated, Literal

from pydantic import Field

from dynosim.core.settings import Settings

_Sigma = Annotated[float, Field(ge=0, le=100)]
_Angle = Annotated[float, Field(gt=0, le=6.3)]  # 2π, with room for rounding it up
_Reach = Annotated[float, Field(gt=0, le=1e4)]


class SensorNoise(Settings):
    """Standard deviations. The defaults are those of the DynoSLAM paper."""

    speed: _Sigma = 0.05
    turn_rate: _Sigma = 0.05
    range: _Sigma = 0.05
    bearing: _Sigma = 0.02
    lidar: _Sigma = 0.02


class LidarSettings(Settings):
    enabled: bool | None = None  # None: on wherever there are walls to localise against
    beams: int = Field(90, ge=1, le=10_000)
    range: _Reach = 15.0
    field_of_view: _Angle = math.tau


class ObjectSensorSettings(Settings):
    range: _Reach = 5.0
    field_of_view: _Angle = math.tau
    height: float = Field(1.2, gt=0, le=100)  # taller furniture hides what is behind it
    period: float = Field(0.2, ge=0, le=1e4)  # seconds between frames
    miss_rate: float = Field(0.1, ge=0, le=1)
    position_noise: _Sigma = 0.04
    yaw_noise: _Sigma = 0.05
    # The lengths of these two parts of an appearance vector. Two looks of one label are about 0.85 apart.
    appearance_noise: _Sigma = 0.2
    view_dependence: _Sigma = 0.2


class SensorSettings(Settings):
    range: _Reach = 10.0
    field_of_view: _Angle = math.tau
    occlusion: Literal["none", "walls", "all"] = "walls"
    miss_rate: float = Field(0.0, ge=0, le=1)
    clutter: float = Field(0.0, ge=0, le=100)  # false people per scan, on average
    ids: bool = True
    noise: SensorNoise = SensorNoise()
    lidar: LidarSettings = LidarSettings()
    objects: ObjectSensorSettings = ObjectSensorSettings()
