"""The `tracker` block of a scenario."""

from pydantic import Field

from dynosim.core.settings import Positive, Settings


class TrackerSettings(Settings):
    window: int = Field(4, ge=3, le=200)  # steps kept before they are marginalised
    joint_people: int = Field(6, ge=0, le=200)  # the nearest are in the graph; the rest are filtered
    max_landmarks: int = Field(100, ge=0, le=1000)
    acceleration_noise: float = Field(0.5, ge=0.001, le=100)  # cvm: the drift of velocity, m/s per √s
    huber: Positive = 2.5  # in standard deviations; larger errors count linearly
    max_unseen: Positive = 2.0  # seconds without a detection before a person is forgotten
    monte_carlo: bool = False  # run a `gat` model file as `gat-mc` does
    horizon: float = Field(2.0, gt=0, le=20)  # seconds of forecast
