"""The robot's description: its shape and limits, which the mind knows as well as the simulator."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError, field_validator, model_validator

from dynosim.core.arrays import Floats
from dynosim.core.dynamics import NO_LIMIT, Limits, limited
from dynosim.core.geometry import wrap
from dynosim.core.records import Command
from dynosim.core.settings import Positive, Settings

_Limit = Annotated[float, Field(gt=0, le=50)]
_Seconds = Annotated[float, Field(ge=0, le=5)]
_Offset = Annotated[float, Field(ge=-7, le=7)]
_Corners = Annotated[tuple[tuple[_Offset, _Offset], ...], Field(min_length=3, max_length=64)]
_CAR_REVERSE_SPEED = 0.5  # m/s, the default: a car must reverse to turn in a small space
_MIN_CAR_SPEED = 0.4  # of the wanted speed, which a car keeps in order to steer


class RobotModel(Settings):
    """A robot's body, in metres, seconds and radians. docs/robots.md describes each field."""

    kinematics: Literal["unicycle", "holonomic", "car"] = "unicycle"
    footprint: _Corners | None = None  # x ahead and y to the left of the point that it turns about
    radius: float = Field(0.35, gt=0, le=10)  # with a footprint, the distance to its furthest corner
    max_speed: _Limit = 1.8
    max_reverse_speed: float = Field(0.0, ge=0, le=50)  # not for a holonomic robot
    max_turn_rate: _Limit = 0.87
    max_acceleration: Positive | None = None
    max_turn_acceleration: Positive | None = None
    min_turning_radius: _Limit = 0.8  # for a car only
    command_delay: _Seconds = 0.0
    velocity_lag: _Seconds = 0.0  # the time constant with which its velocity follows a command

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, data: Any) -> Any:
        return cls._completed(dict(data)) if isinstance(data, Mapping) else data

    @classmethod
    def _completed(cls, data: dict[str, Any]) -> dict[str, Any]:
        """The data, with the values that are derived from others."""
        if str(data.get("kinematics")).lower() == "car":
            data.setdefault("max_reverse_speed", _CAR_REVERSE_SPEED)
        if data.get("footprint") is not None:
            try:
                corners = TypeAdapter(_Corners).validate_python(data["footprint"])
            except ValidationError:  # the field's own check says what is wrong
                return data
            data["radius"] = max(math.hypot(*corner) for corner in corners)
        return data

    @field_validator("footprint")
    @classmethod
    def _is_an_outline(cls, corners: _Corners | None) -> _Corners | None:
        if corners is None:
            return None
        starts = np.array(corners) @ [1, 1j]
        edges = np.roll(starts, -1) - starts
        sides = [((ends - starts[:, None]) * edges[:, None].conj()).imag for ends in (starts, starts + edges)]
        straddles = sides[0] * sides[1] < -1e-12
        if (straddles & straddles.T).any() or abs((starts.conj() * edges).imag.sum()) < 1e-6:
            raise ValueError("its edges cross or enclose nothing; list the corners in order round the body")
        if min(starts.real.max(), starts.imag.max(), -starts.real.min(), -starts.imag.min()) < 0:
            raise ValueError("it lies to one side of (0, 0); measure the corners from the point that it turns about")
        return corners

    @property
    def holonomic(self) -> bool:
        """Whether it can drive sideways."""
        return self.kinematics == "holonomic"

    @property
    def turning_radius(self) -> float:
        """The radius of its tightest circle, in metres; 0 if it can turn on the spot."""
        return self.min_turning_radius if self.kinematics == "car" else 0.0

    @property
    def half_width(self) -> float:
        """Half of the narrowest gap that it can drive through, in metres."""
        return max(abs(y) for _, y in self.footprint) if self.footprint else self.radius

    def limits(self, dt: float) -> Limits:
        """Its limits for ticks of `dt` seconds."""
        return Limits(
            self.holonomic,
            float(dt),
            self.max_speed,
            self.max_reverse_speed,
            self.max_turn_rate,
            min((self.max_acceleration or math.inf) * dt, NO_LIMIT),
            min((self.max_turn_acceleration or math.inf) * dt, NO_LIMIT),
            -math.expm1(-dt / self.velocity_lag) if self.velocity_lag else 1.0,
            self.turning_radius,
        )

    def limited(self, wanted: Command, previous: Command, dt: float) -> Command:
        """The motion of the next `dt` seconds, once `wanted` has reached the wheels."""
        return limited(self.limits(dt), wanted, previous)

    def turn_rate_for(self, angle: float, dt: float) -> float:
        """The turn rate that turns it by `angle` soonest, without overshooting."""
        braking = math.sqrt((self.max_turn_acceleration or math.inf) * max(abs(angle), 1e-12))
        return math.copysign(min(abs(angle) / (dt + self.velocity_lag), self.max_turn_rate, braking), angle)

    def command_for(self, velocity: Floats, heading: float, dt: float) -> Command:
        """The command that best follows a world-frame velocity for `dt` seconds. The robot turns to face it."""
        wanted = complex(velocity[0], velocity[1])
        if abs(wanted) < 1e-6:
            return Command()
        wanted *= min(1.0, self.max_speed / abs(wanted))
        error = wrap(math.atan2(wanted.imag, wanted.real) - heading)
        omega = self.turn_rate_for(error, dt)
        if not self.holonomic:
            return Command(abs(wanted) * max(math.cos(error), _MIN_CAR_SPEED if self.turning_radius else 0.0), omega)
        # With a limit on turn acceleration the next turn rate is unknown here, so the body keeps its heading.
        omega = 0.0 if self.max_turn_acceleration or self.velocity_lag else omega
        in_body = _rotate(wanted, -heading - 0.5 * omega * dt)
        return Command(in_body.real, omega, in_body.imag)


def world_velocity(motion: Command, heading: float, dt: float) -> Floats:
    """The mean velocity of a tick that ended at `heading`."""
    velocity = _rotate(complex(motion.v, motion.lateral), heading - 0.5 * motion.omega * dt)
    return np.array([velocity.real, velocity.imag])


def _rotate(vector: complex, angle: float) -> complex:
    return vector * complex(math.cos(angle), math.sin(angle))
