"""The base's response to a velocity command: delay, lag and limits. The simulator and the planners share it."""

import math
from collections import deque
from typing import NamedTuple

from dynosim.core.arrays import compiled, uncompiled
from dynosim.core.records import Command

NO_LIMIT = 1e3  # stands for an absent limit; finite, since the solver cannot take infinity


class Limits(NamedTuple):
    """A robot's limits for ticks of `dt`, in a form that compiled code takes."""

    holonomic: bool
    dt: float
    max_speed: float
    max_reverse_speed: float
    max_turn_rate: float
    speed_change: float  # per tick
    turn_change: float
    response: float  # the first-order lag: the fraction of a velocity error that is removed in one tick
    turning_radius: float  # 0 if it can turn on the spot


@compiled
def respond(
    limits: Limits, wanted: tuple[float, float, float], last: tuple[float, float, float]
) -> tuple[float, float, float]:
    """The next tick's (v, omega, lateral), from the commanded ones and the last tick's."""
    lag = 1.0 - limits.response
    omega = min(max(wanted[1], -limits.max_turn_rate), limits.max_turn_rate)
    omega = min(max(omega + lag * (last[1] - omega), last[1] - limits.turn_change), last[1] + limits.turn_change)
    if not limits.holonomic:
        v = min(max(wanted[0], -limits.max_reverse_speed), limits.max_speed)
        v = min(max(v + lag * (last[0] - v), last[0] - limits.speed_change), last[0] + limits.speed_change)
        if limits.turning_radius:
            omega = min(max(omega, -abs(v) / limits.turning_radius), abs(v) / limits.turning_radius)
        return v, omega, 0.0
    velocity = complex(wanted[0], wanted[2])
    velocity *= min(1.0, limits.max_speed / max(abs(velocity), 1e-12))
    # Rotate the last velocity into the body's frame at the middle of this tick.
    turn = -0.5 * (last[1] + omega) * limits.dt
    coasting = complex(last[0], last[2]) * complex(math.cos(turn), math.sin(turn))
    change = limits.response * (velocity - coasting)
    velocity = coasting + change * min(1.0, limits.speed_change / max(abs(change), 1e-12))
    return velocity.real, omega, velocity.imag


def limited(limits: Limits, wanted: Command, last: Command) -> Command:
    """`respond`, for callers that are not compiled."""
    previous = last.v, last.omega, last.lateral
    return Command(*uncompiled(respond)(limits, (wanted.v, wanted.omega, wanted.lateral), previous))


def lag_compensated(wanted: Command, motion: Command, response: float) -> Command:
    """The command that takes a base with lag from `motion` to `wanted` in one tick, if its limits allow."""
    if response == 1.0:
        return wanted
    pairs = (wanted.v, motion.v), (wanted.omega, motion.omega), (wanted.lateral, motion.lateral)
    return Command(*(now + (later - now) / response for later, now in pairs))


class DelayLine:
    """Commands in transit to the wheels. Each applies from `delay` after it was sent, until the next one does."""

    def __init__(self, delay: float) -> None:
        self.delay = delay
        self._sent: deque[tuple[float, Command]] = deque([(-math.inf, Command())])

    def send(self, time: float, command: Command) -> None:
        self._sent.append((time + self.delay, command))
        while self._sent[1][0] < time - 1e-9:
            self._sent.popleft()

    def mean(self, start: float, end: float) -> Command:
        """The mean command at the wheels between two times, neither earlier than the last `send`."""
        v = omega = lateral = 0.0
        until = end
        for since, command in reversed(self._sent):
            weight = (until - max(since, start)) / (end - start)
            if weight > 1 - 1e-6:
                return command
            if weight > 1e-6:
                v, omega, lateral = (
                    v + weight * command.v,
                    omega + weight * command.omega,
                    lateral + weight * command.lateral,
                )
            until = min(until, since)
            if until <= start:
                break
        return Command(v, omega, lateral)
