"""The sensors' settings, which both the simulator and the robot's estimators read."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from dynosim.core.settings import Angle, Coordinate, Range, Reach, Settings, Sigma

_BEAM_STEP_FOR_PEOPLE = math.radians(0.5)  # gives two beams on a shin at 7 m
_Share = Annotated[float, Field(ge=-0.5, le=0.5)]
_Offset = Annotated[float, Field(ge=-10, le=10)]


class ObjectSensorSettings(Settings):
    """The object detector's range and errors: as simulated, and as a `Watcher` assumes."""

    range: Reach = 5.0
    field_of_view: Angle = math.tau
    height: float = Field(1.2, gt=0, le=100)  # taller furniture hides what is behind it
    period: float = Field(0.2, ge=0, le=1e4)  # seconds between frames
    miss_rate: float = Field(0.1, ge=0, le=1)
    position_noise: Sigma = 0.04
    yaw_noise: Sigma = 0.05
    false_rate: float = Field(0.0, ge=0, le=100)  # false detections per frame
    label_confusion: float = Field(0.0, ge=0, le=1)  # the share of detections with another object's label
    error_persistence: float = Field(0.6, ge=0, le=0.95)  # the probability that either error repeats in the next frame
    size_noise: float = Field(0.0, ge=0, le=2)  # σ of each side's logarithm: 0.1 is about 10%
    # Norms of the noise and the view-dependent part of an embedding. Two looks of one label are about 0.85 apart.
    appearance_noise: Sigma = 0.2
    view_dependence: Sigma = 0.2


class SensorNoise(Settings):
    """Standard deviations. The defaults are those of the DynoSLAM paper."""

    speed: Sigma = 0.05
    turn_rate: Sigma = 0.05
    range: Sigma = 0.05
    bearing: Sigma = 0.02
    lidar: Sigma = 0.02


class OdometrySettings(Settings):
    """Systematic errors, each drawn once per episode. The mind may read their bounds, but not the drawn values."""

    scale_error: Range[_Share] = (0.0, 0.0)  # 0.02 reports 2% more than the distance driven
    turn_scale_error: Range[_Share] = (0.0, 0.0)  # the same, for the angle turned
    drift: Range[_Share] = (0.0, 0.0)  # radians of turn reported per metre driven straight

    def largest(self) -> tuple[float, float, float]:
        """The largest magnitude that each of the three errors can have."""
        scale, turn, drift = (max(map(abs, span)) for span in (self.scale_error, self.turn_scale_error, self.drift))
        return scale, turn, drift


class LidarSettings(Settings):
    enabled: bool | None = None  # None: on if the world has walls, or with `detector: lidar`
    beams: int = Field(90, ge=1, le=10_000)
    range: Reach = 15.0
    field_of_view: Angle = math.tau  # centred on the lidar's own heading
    height: Literal["torso", "shin"] = "torso"
    mount: tuple[_Offset, _Offset, Coordinate] = (0.0, 0.0, 0.0)  # x, y and heading in the robot's frame


class SensorSettings(Settings):
    """The `sensors` block of a scenario, in metres, radians and seconds. docs/sensors.md describes each key."""

    detector: Literal["ideal", "lidar"] = "ideal"  # lidar: people are detected in the scan, and not reported
    latency: float = Field(0.0, ge=0, le=2)  # seconds from a measurement to its arrival
    range: Reach = 10.0
    field_of_view: Angle = math.tau
    occlusion: Literal["none", "walls", "all"] = "walls"
    miss_rate: float = Field(0.0, ge=0, le=1)
    clutter: float = Field(0.0, ge=0, le=100)  # false people per scan, on average
    ids: bool = True
    noise: SensorNoise = SensorNoise()
    odometry: OdometrySettings = OdometrySettings()
    lidar: LidarSettings = Field(LidarSettings(), validate_default=True)
    objects: ObjectSensorSettings = ObjectSensorSettings()

    @field_validator("lidar")
    @classmethod
    def _fit_lidar_to_detector(cls, lidar: LidarSettings, others: ValidationInfo) -> LidarSettings:
        if others.data.get("detector") != "lidar":
            return lidar
        if lidar.enabled is False:
            raise ValueError("'detector: lidar' needs the lidar; remove 'enabled: false'")
        needed: dict[str, Any] = {"enabled": True}
        if "beams" not in lidar.model_fields_set:
            needed |= {"beams": max(round(min(lidar.field_of_view, math.tau) / _BEAM_STEP_FOR_PEOPLE), 1)}
        # These values stay marked as defaults, so they follow later changes to the detector or the field of view.
        return LidarSettings.model_construct(lidar.model_fields_set, **(dict(lidar) | needed))
