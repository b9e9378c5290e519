"""How a flow map is fitted, and the `flow` block of a scenario."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from dynosim.core.settings import NonNegative, Positive, Settings

Method = Literal["blend", "rheos", "online", "history", "interval", "histogram", "stef"]


class FlowModel(Settings):
    """These settings are saved with a map, and cannot change when more data is added."""

    method: Method = "blend"
    cell: float = Field(1.0, ge=0.05, le=1000)
    capacity: int = Field(300, ge=10, le=10_000)  # samples kept per cell
    components: int = Field(5, ge=1, le=16)  # the maximum per cell
    order: Literal["bic", "mean-shift"] | None = None  # how their number is chosen; None: the method's default
    decay: float = Field(0.5, gt=0, le=1)  # blend and online: the factor on older data at each batch
    smoothing: Positive | None = None  # blend: σ of the kernel over neighbours, in metres
    background: float = Field(2.0, ge=0.001, le=1e6)  # the weight of the uniform background, in observations
    bins: int = Field(8, ge=2, le=360)  # histogram and stef

    @property
    def is_binned(self) -> bool:
        return self.method in ("histogram", "stef")

    @property
    def uses_mean_shift(self) -> bool:
        return self.order == "mean-shift" if self.order else self.method in ("online", "history", "interval")

    @property
    def batch_decay(self) -> float:
        """The factor on a cell's older data when a new batch reaches it."""
        return {"blend": self.decay, "online": self.decay, "interval": 0.0}.get(self.method, 1.0)

    @property
    def kernel_width(self) -> float:
        """The sigma of the blending kernel in metres, or 0 for a method that does not blend cells."""
        return (self.smoothing or max(0.4 * self.cell, 0.25 + 0.15 * self.cell)) if self.method == "blend" else 0.0


class FlowSettings(FlowModel):
    map: Path | None = None  # the initial map; the episode works on a copy
    learn: bool = False
    sample_period: Positive = 0.5  # seconds between the samples taken from each track
    batch: Positive = 30.0  # seconds
    horizon: NonNegative = Field(4.0, le=20)  # seconds to which forecasts are extended along the flow; 0 is off

    @property
    def enabled(self) -> bool:
        return self.learn or self.map is not None

    @property
    def model(self) -> FlowModel:
        return FlowModel(**{key: getattr(self, key) for key in FlowModel.model_fields})
