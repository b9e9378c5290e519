"""The `planners` block of a scenario: one section for each planner."""

from typing import Any

from pydantic import Field

from dynosim.core.settings import NonNegative, Positive, Settings


class MpcSettings(Settings):
    risk: float = Field(0.05, ge=1e-9, le=0.5)  # of touching any one person at any one step
    margin: NonNegative = 0.05  # metres kept from people on top of the chance constraint
    wall_margin: NonNegative = 0.08
    horizon: float = Field(2.0, gt=0, le=10)
    safe_horizon: Positive = 0.8  # seconds for which the ellipses keep growing
    patience: Positive = 2.0  # seconds without progress before it accepts more risk
    penalty: Positive = 300.0  # the price of a metre's violation now; a metre of progress earns about 3
    penalty_decay: Positive = 0.5  # seconds over which that price falls by e


class PlannerSettings(Settings):
    mpc: MpcSettings = MpcSettings()
    custom: dict[str, Any] = Field(default_factory=dict)  # free for users' own planners
