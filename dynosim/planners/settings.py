"""The `planners` block of a scenario: one section for each planner, and the tasks of a mission."""

from typing import Any, Self

from pydantic import Field, model_validator

from dynosim.core.settings import NonNegative, Positive, Settings
from dynosim.flow.costs import Cost
from dynosim.world.objects import Name
from dynosim.world.orca import OrcaSettings


class PredictiveSettings(Settings):
    # Of a person being outside the avoided ellipse. 0.5 ignores covariances, unless `wariness` lowers it.
    risk: float = Field(0.5, ge=1e-9, le=0.5)
    margin: NonNegative = 0.05  # metres kept from people on top of that ellipse
    wall_margin: NonNegative = 0.08
    horizon: float = Field(3.0, gt=0, le=10)
    safe_horizon: Positive = 1.5  # seconds for which the ellipses keep growing
    patience: Positive = 5.0  # seconds without progress before it accepts more risk
    penalty: Positive = 48.0  # the cost of a second in contact at time 0; a metre of progress gains about 3
    penalty_decay: Positive = 0.73  # seconds over which that cost falls by a factor of e
    # Where people ignore the robot, `risk` is divided by this, and `penalty` and `penalty_decay` are multiplied.
    wariness: float = Field(3.0, ge=1, le=100)
    flow_weight: NonNegative = 2.0  # metres of detour that a flow cost of 1 is worth, per metre
    halting: bool = True  # count the stopping distance as contact, and allow for people who stop or go straight on
    stray_speed: NonNegative = 0.2  # m/s at which a near person may stray from a straight line
    hidden_speed: NonNegative = 0.8  # m/s at which someone may step out of an occlusion; 0 ignores occlusions
    modes: bool = False  # plan against each mode of a forecast's samples
    courtesy: NonNegative = 0.6  # the cost of a second in someone's personal space; more within a group
    personal_space: NonNegative = 0.7  # metres between bodies, where that cost begins
    commitment: NonNegative = 0.5  # the cost of deviating from the previous plan by a metre or more
    smoothness: NonNegative = 0.7  # the cost of turning by a radian
    keep_right: float = Field(0.5, ge=-100, le=100)  # metres of detour that a metre further right is worth
    solver: bool = False  # refine the cheapest manoeuvre with CasADi

    def margin_at(self, caution: float) -> float:
        """The margin under risk relaxation, which lowers it to 5 cm at the least."""
        return self.margin - (1 - caution) * max(self.margin - 0.05, 0.0)


class MppiSettings(PredictiveSettings):
    samples: int = Field(400, ge=2, le=100_000)
    noise: Positive = 0.6  # as a fraction of each control's range
    temperature: Positive = 0.1


class DwaSettings(Settings):
    horizon: float = Field(1.5, gt=0, le=10)
    samples: int = Field(13, ge=2, le=300)  # per control
    margin: NonNegative = 0.15
    wall_margin: NonNegative = 0.05
    speed_weight: NonNegative = 0.5  # these two are relative to the weight of heading
    clearance_weight: NonNegative = 0.3


class OrcaRobotSettings(OrcaSettings):
    margin: NonNegative = 0.1
    time_horizon: Positive = 3.0


class SfmSettings(Settings):
    strength: NonNegative = 1.5  # m/s, at contact
    range: float = Field(0.4, ge=0.01, le=100)
    anticipation: NonNegative = 1.0  # seconds
    wall_strength: NonNegative = 3.0
    wall_range: float = Field(0.15, ge=0.01, le=100)


class RouteSettings(Settings):
    flow_cost: Cost = "upstream"
    flow_weight: float = Field(4.0, ge=0, le=1000)  # metres of detour that a flow cost of 1 is worth, per metre
    give_way: bool | None = None  # wait beside a blocked passage; unset, only in a scenario with doors or other robots
    patience: Positive = 4.0  # seconds for which someone may stand in the way before the route goes round them


class Task(Settings):
    """One step of a mission. It names a room or an object."""

    go: Name | None = None
    pick: Name | None = None
    place: Name | None = None  # where to put what was picked
    room: Name | None = None  # where to look first for an object

    @model_validator(mode="after")
    def _is_one_thing(self) -> Self:
        if sum(name is not None for name in (self.go, self.pick, self.place)) != 1:
            raise ValueError("a task has exactly one of 'go', 'pick' and 'place'")
        return self

    @property
    def name(self) -> str:
        return self.go or self.pick or self.place or ""


class PlannerSettings(Settings):
    safety: bool | None = None  # run the planner inside the Controller's stages; unset, only a built-in one
    route: RouteSettings = RouteSettings()
    mpc: PredictiveSettings = PredictiveSettings()
    mppi: MppiSettings = MppiSettings()
    dwa: DwaSettings = DwaSettings()
    orca: OrcaRobotSettings = OrcaRobotSettings()
    sfm: SfmSettings = SfmSettings()
    custom: dict[str, Any] = Field(default_factory=dict)  # the keyword parameters of a user's planner
