"""The `crowd` block of a scenario."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from dynosim.agents.models.calibrated.settings import PERSON_DEFAULTS, CalibratedSettings
from dynosim.core import seeds
from dynosim.core.arrays import Floats
from dynosim.core.errors import suggest
from dynosim.core.settings import Coordinate, NonNegative, Positive, Range, Settings, draw
from dynosim.world.objects import Name
from dynosim.world.orca import OrcaSettings

Speed = Range[Annotated[float, Field(ge=0, le=10)]]
# The first name of each is the default, for people that the shares do not cover.
_Attitude = Literal["attentive", "distracted", "curious", "wary", "absorbed"]
_Kind = Literal["adult", "runner", "child"]
_Share = Annotated[float, Field(ge=0, le=1)]

MAX_PEOPLE = 100_000  # bounds memory; sources pause at this many

Then = Literal["stand", "loop", "wander", "leave"]
_Tau = Range[Annotated[float, Field(ge=0.05, le=100)]]
_Radius = Range[Annotated[float, Field(ge=0.05, le=5)]]
_Component = Annotated[float, Field(ge=-10, le=10)]


def _shares_validator(choices: Any) -> BeforeValidator:
    names = get_args(choices)

    def as_shares(value: Any) -> dict[str, Any]:
        given = {value: 1.0} if isinstance(value, str) else {} if value is None else value
        if not isinstance(given, Mapping):
            raise ValueError(f"write one of {', '.join(names)}, or shares such as {{{names[1]}: 0.2}}")
        shares = {str(name).lower(): share for name, share in given.items()}
        for name in shares:
            if name not in names:
                raise ValueError(f"unknown name '{name}'; {suggest(name, names)}")
        if (total := sum(share for share in shares.values() if isinstance(share, int | float))) > 1 + 1e-6:
            raise ValueError(f"the shares add up to {total:g}; write fractions that add up to at most 1")
        return {name: shares[name] for name in names if name in shares}

    return BeforeValidator(as_shares, json_schema_input_type=choices | dict[choices, _Share])


AttitudeShares = Annotated[dict[str, _Share], _shares_validator(_Attitude)]
KindShares = Annotated[dict[str, _Share], _shares_validator(_Kind)]


class TraitSettings(Settings):
    """What each attitude and kind means. Ranges are drawn for each person."""

    reaction_time: Range[NonNegative] = (0.5, 3.0)  # distracted: seconds near the robot before they notice
    look_ahead: Range[Annotated[float, Field(ge=0, le=5)]] = (0.7, 1.2)  # absorbed: seconds of their path in view
    curious_range: NonNegative = 5.0  # metres within which the curious approach the robot
    curious_time: Range[NonNegative] = (6.0, 12.0)  # seconds until they lose interest
    wary_gap: Range[Annotated[float, Field(ge=0, le=5)]] = (1.0, 1.0)  # metres kept from the robot's body
    runner_speed: Speed = (2.5, 3.5)
    child_speed: Speed = (0.7, 1.3)
    child_scale: float = Field(0.7, ge=0.2, le=1)  # of `crowd.radius`


class ShareSampler:
    """Assigns each person an attitude or kind, in given shares.

    A low-discrepancy sequence with a random start spreads the names evenly, so that even a small crowd has nearly the
    requested shares. It has its own random stream.
    """

    # The golden ratio and √2, modulo 1. Different irrational steps keep attitude and kind independent.
    _STEPS = (("attitude", 0.6180339887498949), ("kind", 0.41421356237309515))

    def __init__(self, trait: Literal["attitude", "kind"], seed: int) -> None:
        self._start, self._step = seeds.stream(seed, trait).random(), dict(self._STEPS)[trait]

    def sample(self, shares: Mapping[str, float], number: int) -> str | None:
        """The name for the `number`-th person, or None if the shares do not cover that person."""
        quantile = (self._start + number * self._step) % 1.0
        for name, share in shares.items():
            quantile -= share
            if quantile < 0:
                return name
        return None


class Place(Settings):
    """A point, written `[x, y]` or `[x, y, heading]`, or a box to draw one from."""

    x: Range[Coordinate]
    y: Range[Coordinate]
    heading: Coordinate | None = None
    ring: NonNegative = 0.0  # moves the point this far in a random direction

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, data: Any) -> Any:
        if not isinstance(data, list | tuple):
            return data
        if len(data) not in (2, 3):
            raise ValueError("write a place as [x, y] or [x, y, heading], or as {x: [low, high], y: [low, high]}")
        return dict(zip(("x", "y", "heading"), data, strict=False))

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [handler(core), {"type": "array", "items": {"type": "number"}, "minItems": 2, "maxItems": 3}]}

    @property
    def is_fixed(self) -> bool:
        return self.x[0] == self.x[1] and self.y[0] == self.y[1] and not self.ring

    @property
    def middle(self) -> Floats:
        return np.array([sum(self.x), sum(self.y)]) / 2

    def draw(self, rng: np.random.Generator) -> Floats:
        x, y = draw(self.x, rng), draw(self.y, rng)
        angle = math.tau * rng.random() if self.ring else 0.0
        return np.array([x + self.ring * math.cos(angle), y + self.ring * math.sin(angle)])

    def __str__(self) -> str:
        x, y = (f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in (self.x, self.y))
        return f"({x}, {y})"


class Waypoint(Place):
    """A place on a trip, and what people do there."""

    wait: Range[NonNegative] = (0.0, 0.0)  # seconds
    queue: bool = False  # one person at a time; the others line up along `heading`
    opposite: bool = False  # instead of drawing from the box, reflect the previous place through its centre


def _as_list(names: Any) -> Any:
    if isinstance(names, bool):
        raise ValueError("name the furniture by its label or id, as in 'sit: chair'")
    return names if isinstance(names, list | tuple) else [names]


class Choice(Settings):
    """A waypoint that offers several places or seats, of which each person takes a free one."""

    any_of: tuple[Place, ...] = ()
    sit: Annotated[  # the labels or ids of furniture
        tuple[Name, ...], BeforeValidator(_as_list, json_schema_input_type=Name | tuple[Name, ...])
    ] = ()
    wait: Range[NonNegative] = (0.0, 0.0)  # seconds

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        if bool(self.any_of) == bool(self.sit):
            raise ValueError("a waypoint has either 'x' and 'y', or places in 'any_of', or furniture in 'sit'")
        return self


def _as_waypoint(data: Any) -> Waypoint | Choice:
    """Chooses the class here, since a union would report the errors of both."""
    if not isinstance(data, Mapping):
        return data if isinstance(data, Choice) else Waypoint.model_validate(data)
    offers, own = ([key for key in keys if key in data] for keys in (("any_of", "sit"), ("x", "y", "queue")))
    if offers and own:
        raise ValueError(f"'{offers[0]}' gives the places, and people wait for a free one; remove '{own[0]}'")
    return (Waypoint if own else Choice).model_validate(data)


def _as_schedule(rate: Any) -> Any:
    return rate if isinstance(rate, list | tuple) else [(0.0, rate)]


# People per second: one number, or [time, rate] pairs, each of which holds until the next.
_Rates = tuple[tuple[NonNegative, Annotated[float, Field(ge=0, le=1000)]], ...]
Schedule = Annotated[_Rates, BeforeValidator(_as_schedule, json_schema_input_type=_Rates | float)]


def rate_at(schedule: Schedule, time: float) -> float:
    return max((entry for entry in schedule if entry[0] <= time), default=(0.0, 0.0))[1]


class Trip(Settings):
    """Where a person starts and goes. Keys that are left out take the crowd's values."""

    start: Place
    waypoints: tuple[Annotated[Waypoint | Choice, BeforeValidator(_as_waypoint)], ...] = ()
    then: Then = "stand"
    sinks: tuple[str, ...] = ()  # after the waypoints, leave by one of these
    speed: Speed | None = None
    tau: _Tau | None = None
    radius: _Radius | None = None
    attitude: AttitudeShares = Field(default_factory=dict)
    kind: KindShares = Field(default_factory=dict)

    def places(self) -> dict[str, Place]:
        """The start and the places of the waypoints, by their keys. Seats and mirror points are left out."""
        places = {"start": self.start}
        for index, waypoint in enumerate(self.waypoints):
            if isinstance(waypoint, Choice):
                places |= {f"waypoints.{index}.any_of.{k}": place for k, place in enumerate(waypoint.any_of)}
            elif not waypoint.opposite:
                places[f"waypoints.{index}"] = waypoint
        return places


class Person(Trip):
    """One of `crowd.people`."""

    group: str | int | None = None  # people with the same label stay together
    velocity: tuple[_Component, _Component] = (0.0, 0.0)  # at the start


class Route(Trip):
    """A trip that many people make, alone or in groups."""

    group_size: Range[Annotated[int, Field(ge=1, le=20)]] = (1, 1)


class Source(Route):
    """A route whose people arrive as a Poisson process, at `rate` per second."""

    rate: Schedule
    then: Then = "leave"

    def backwards(self, sinks: "dict[str, Sink]") -> "Source":
        """The reversed trip, from the exit to the entrance."""
        passed = self.waypoints if self.sinks else self.waypoints[:-1]
        end = sinks[self.sinks[0]].at if self.sinks else self.waypoints[-1]
        assert isinstance(end, Place)
        start = Place(x=end.x, y=end.y, ring=end.ring)
        last = Waypoint(x=self.start.x, y=self.start.y, ring=self.start.ring)
        return self.model_copy(update={"start": start, "waypoints": (*reversed(passed), last), "sinks": ()})


class Sink(Settings):
    """An exit, for at most `rate` people per second."""

    at: Place
    rate: Schedule | None = None  # None lets everyone out at once


class HsfmSettings(Settings):
    """The symbols and defaults of Farina et al. (2017)."""

    mass: float = Field(70.0, ge=20, le=1000)
    a: float = Field(2000.0, ge=0, le=1e4)
    b: float = Field(0.08, ge=0.04, le=1)
    k1: float = Field(1.2e5, ge=0, le=2e5)
    k2: NonNegative = 2.4e5
    k_o: float = Field(1.0, ge=0, le=2)
    k_d: NonNegative = 500.0
    k_lambda: float = Field(0.3, ge=0, le=2)
    alpha: float = Field(3.0, ge=0.1, le=100)


def _model_default(key: str, default: tuple[float, float]) -> Any:
    """A field whose default is different when the model is `calibrated`."""
    own = PERSON_DEFAULTS.get(key, default)
    return Field(default_factory=lambda given: own if given.get("model") == "calibrated" else default)


class CrowdSettings(Settings):
    """The people, their trips and the crowd model. Lengths are in metres, and times in seconds."""

    model: str = "hsfm"
    radius: _Radius = _model_default("radius", (0.3, 0.3))
    speed: Speed = _model_default("speed", (0.8, 1.5))
    tau: _Tau = _model_default("tau", (0.5, 0.5))
    attitude: AttitudeShares = Field(default_factory=dict)  # towards the robot
    kind: KindShares = Field(default_factory=dict)
    traits: TraitSettings = TraitSettings()
    people: tuple[Person, ...] = ()
    count: Range[Annotated[int, Field(ge=0, le=MAX_PEOPLE)]] = (0, 0)
    routes: tuple[Route, ...] = ()  # assigned in turn to the `count` people
    min_trip: NonNegative = 3.0  # the minimum distance to a waypoint drawn from a box
    sources: tuple[Source, ...] = ()
    sinks: dict[str, Sink] = Field(default_factory=dict)
    reverse_at: NonNegative | None = None  # from this time on, people from sources walk their trips backwards
    warm_up: float = Field(0.0, ge=0, le=3600)  # seconds that a simulated crowd runs before the robot's time 0
    hsfm: HsfmSettings = HsfmSettings()
    orca: OrcaSettings = OrcaSettings()
    calibrated: CalibratedSettings = CalibratedSettings()
    prior: str = "gat-fm"  # learned: the prior whose samples people follow
    choices: int = Field(12, ge=1, le=1000)  # learned: how many samples each person picks from
    custom: dict[str, Any] = Field(default_factory=dict)  # the keyword parameters of a user's model
    tracks: Path | None = None
    reactive: bool = False  # recorded people give way to the robot
    frame_rate: Positive | None = None
    columns: str | None = None
    skip_bad_rows: bool = False
    start_time: float | None = None
    episode: int | None = None  # of a recording that holds several

    @model_validator(mode="before")
    @classmethod
    def _tracks_imply_replay(cls, data: Any) -> Any:
        return {"model": "replay", **data} if isinstance(data, dict) and data.get("tracks") else data

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        if self.model == "replay":
            if self.tracks is None:
                raise ValueError("model 'replay' needs 'tracks', the path of a recording")
            if self.people or self.count[1] or self.sources:
                raise ValueError("a replayed crowd cannot also have 'people', 'count' or 'sources'; remove them")
            if self.kind:
                raise ValueError("recorded people keep their own speed; remove 'kind'")
            if self.attitude and not self.reactive:
                raise ValueError("recorded people have an 'attitude' only if they react; set 'reactive: true'")
        elif self.reactive:
            raise ValueError("'reactive' is for recorded people; simulated ones react whenever robot.visible is true")
        elif self.tracks is not None:
            raise ValueError(f"'tracks' is for model 'replay', not '{self.model}'; change one of them")
        for key, trip in self.trips().items():
            for name in trip.sinks:
                if name not in self.sinks:
                    cure = suggest(name, self.sinks) if self.sinks else "define it under crowd.sinks"
                    raise ValueError(f"{key} names an unknown sink '{name}'; {cure}")
            if isinstance(trip, Source) and not (trip.waypoints or trip.sinks):
                raise ValueError(f"{key} gives its people nowhere to go; add 'waypoints' or 'sinks'")
            is_reversed = isinstance(trip, Source) and self.reverse_at is not None
            if is_reversed and not trip.sinks and isinstance(trip.waypoints[-1], Choice):
                raise ValueError(f"{key} has no one last place to start from after 'reverse_at'; add 'sinks'")
        return self

    def trips(self) -> dict[str, Trip]:
        """Every trip, by its key."""
        blocks: dict[str, tuple[Trip, ...]] = {"people": self.people, "routes": self.routes, "sources": self.sources}
        return {f"{name}.{index}": trip for name, block in blocks.items() for index, trip in enumerate(block)}

    @property
    def largest_radius(self) -> float:
        """The largest radius that any person can have, in metres."""
        trips = self.trips().values()
        uses_default = self.count[1] or not trips or any(trip.radius is None for trip in trips)
        return max([trip.radius[1] for trip in trips if trip.radius] + [self.radius[1] if uses_default else 0.0])
