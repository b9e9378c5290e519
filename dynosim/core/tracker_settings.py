"""The `tracker` block of a scenario."""

from pydantic import Field

from dynosim.core.settings import Positive, Settings, Sigma


class MappingSettings(Settings):
    """The `tracker.mapping` block: how a robot without a floor plan makes its map."""

    resolution: float = Field(0.05, ge=0.02, le=0.5)  # metres per cell of the occupancy grid
    max_range: float = Field(30.0, ge=1, le=100)  # metres; further returns are not mapped
    mask_people: bool = True  # keep their returns out of scan matching and out of the map
    close_loops: bool = True


class TrackerSettings(Settings):
    """The `tracker` block of a scenario. docs/tracking.md describes each key."""

    window: int = Field(4, ge=3, le=200)  # steps kept before they are marginalised
    joint_people: int | None = Field(None, ge=0, le=200)  # the nearest are in the graph; the rest are filtered
    max_landmarks: int = Field(100, ge=0, le=1000)
    acceleration_noise: float = Field(0.5, ge=0.001, le=100)  # cvm: the drift of velocity, m/s per √s
    huber: Positive = 2.5  # in standard deviations; larger errors count linearly
    max_unseen: Positive = 2.0  # seconds without a detection before a track is deleted
    forecast_people: int = Field(80, ge=1)  # the nearest get a learned prior's forecast; the rest go straight on
    monte_carlo: bool = False  # run a `gat` model file as `gat-mc` does
    calibrate: bool = True  # scale a learned prior's ellipses by the errors that the robot sees
    expect_yielding: bool = False  # while it drives, let a learned prior expect people to yield to it
    learn_odometry: bool = True  # its scale, drift and lag, from landmarks
    horizon: float = Field(2.0, gt=0, le=20)  # seconds of forecast
    start_doubt: tuple[Sigma, Sigma] = (0.0, 0.0)  # metres and radians by which the start may be off in a floor plan
    mapping: MappingSettings = MappingSettings()
