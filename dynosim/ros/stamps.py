"""How old a topic's messages are, on whichever clock they were stamped."""

import math
from typing import Any

from dynosim.formats.logs.ros.messages import stamp_seconds
from dynosim.ros.bus import Bus, Qos

CLOCK_RESET_JUMP = 1.0  # seconds; a stamp that is older by more means a clock reset, and by less a late message
_OTHER_CLOCK = 5.0  # seconds; a first message that seems older was stamped on another clock, and is not just late
_MAX_DRIFT = 1e-3  # seconds per second between two clocks; ten times that of a cheap crystal


class Clocks:
    """The node's clock, and /clock. A simulator or a bag may pause or run slowly, with `use_sim_time` or without."""

    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.simulated = math.inf  # the last time on /clock
        bus.subscribe("/clock", "rosgraph_msgs/Clock", self._on_clock, Qos.NEWEST)

    def _on_clock(self, message: Any) -> None:
        self.simulated = message.clock.sec + message.clock.nanosec * 1e-9

    def stamp_of(self, message: Any) -> float:
        return stamp_seconds(message.header) or self.bus.now()  # some drivers leave the stamp at zero

    def nearest_to(self, stamp: float) -> float:
        return min(self.simulated, self.bus.now(), key=lambda time: abs(time - stamp))


class AgeMeter:
    """On a shared clock, an age is the time since the stamp. On another clock only its growth can be measured, so the
    fastest messages so far are taken to have been `latency` seconds old.
    """

    def __init__(self, clocks: Clocks, latency: float) -> None:
        self._clocks, self._latency = clocks, latency
        self._last: tuple[float, float, float] | None = None  # a message's stamp, and our time and wall time at it
        self._offset = 0.0  # seconds by which the stamps' clock is behind ours
        self.shares_clock = True

    def add(self, stamp: float) -> None:
        """Call as each message arrives."""
        now, wall = self._clocks.nearest_to(stamp), self._clocks.bus.wall()
        last, self._last = self._last, (stamp, now, wall)
        if last is None or _has_jumped(stamp - last[0], now - last[1], wall - last[2]):
            self.shares_clock = abs(now - stamp) < _OTHER_CLOCK
            self._offset = 0.0 if self.shares_clock else now - stamp
        elif now != self._clocks.simulated or not self.shares_clock:  # /clock may arrive just after its messages
            delay = max(now - stamp, last[1] - last[0])  # of two messages, so that one wrong stamp changes nothing
            drifted = self._offset + _MAX_DRIFT * (wall - last[2])
            self._offset = min(drifted, delay, 0.0 if self.shares_clock else math.inf)

    def age(self, stamp: float) -> float:
        """The seconds since `stamp`."""
        seconds = self._clocks.nearest_to(stamp) - stamp - self._offset
        return max(seconds, 0.0) + (0.0 if self.shares_clock else self._latency)


def _has_jumped(stamp_step: float, clock_step: float, wall_step: float) -> bool:
    """Whether either clock was set between two messages."""
    return min(stamp_step, clock_step) < -CLOCK_RESET_JUMP or clock_step - wall_step > _OTHER_CLOCK
