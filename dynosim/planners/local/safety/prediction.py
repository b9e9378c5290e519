"""From a belief about the past to one about the moment when the next command will take effect (a Smith predictor)."""

import math
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.dynamics import DelayLine
from dynosim.core.geometry import drive, wrap
from dynosim.core.records import Belief, Command, Forecast
from dynosim.planners.base import PlannerContext

_GAIN = 0.1  # of odometry against the commands, which the wheels follow far more smoothly than it reads
_GATE = 4.0  # standard deviations, beyond which the robot is evidently not doing as it was told
_PAUSE = 1.0  # seconds beyond a tick, after which someone else has been driving
_FORGETTING = 0.9  # per tick, of a long interval between beliefs


class StatePredictor:
    """Call `predict` with each belief, and `sent` with the command that answers it."""

    def __init__(self, context: PlannerContext) -> None:
        self._robot, self._dt, self._noise = context.robot, context.dt, context.sensors.noise
        self._commands = DelayLine(context.robot.command_delay + context.sensors.latency)
        self._time, self._motion = -math.inf, Command()
        self.elapsed = context.dt  # since the last belief
        self.period = context.dt  # for how long the next command may be held
        self.is_fresh = True  # whether this belief is the first, or follows a pause

    def predict(self, belief: Belief) -> Belief:
        elapsed = round(belief.time - self._time, 6)
        self.is_fresh = not 0 < elapsed <= self._dt + _PAUSE
        if self.is_fresh:
            self._commands, expected, elapsed = DelayLine(self._commands.delay), Command(), self._dt
        else:
            expected = self._robot.limited(self._commands.mean(self._time, belief.time), self._motion, elapsed)
        self.elapsed, self.period = elapsed, max(self._dt, elapsed, _FORGETTING * self.period)
        self._time = belief.time
        self._motion = self._filtered(expected, belief.motion) if belief.pose_covariance.any() else belief.motion
        if self.is_fresh:  # whatever it was told before, it is doing this
            self._commands.send(belief.time - self._commands.delay, self._motion)
        return self._ahead(belief) if self._commands.delay else replace(belief, motion=self._motion)

    def sent(self, command: Command) -> None:
        self._commands.send(self._time, command)

    def _filtered(self, expected: Command, measured: Command) -> Command:
        v, omega, lateral = (
            measured.v - expected.v,
            measured.omega - expected.omega,
            measured.lateral - expected.lateral,
        )
        if max(abs(v), abs(lateral)) > _GATE * self._noise.speed or abs(omega) > _GATE * self._noise.turn_rate:
            return measured
        return Command(expected.v + _GAIN * v, expected.omega + _GAIN * omega, expected.lateral + _GAIN * lateral)

    def _ahead(self, belief: Belief) -> Belief:
        """The robot acts out the commands that are still on their way, and people move along their forecasts."""
        lead, motion, (x, y, heading) = self._commands.delay, self._motion, belief.pose.tolist()
        for tick in range(math.ceil(lead / self._dt - 1e-6)):
            start, span = belief.time + tick * self._dt, min(self._dt, lead - tick * self._dt)
            motion = self._robot.limited(self._commands.mean(start, start + span), motion, span)
            x, y, heading = drive(x, y, heading, motion.v, motion.lateral, motion.omega, span)
        positions, forecast = _later(belief.people.positions, belief.forecast, lead)
        people = replace(belief.people, positions=positions)
        return replace(belief, pose=np.array([x, y, wrap(heading)]), motion=motion, people=people, forecast=forecast)


def _later(positions: Floats, forecast: Forecast, lead: float) -> tuple[Floats, Forecast]:
    """Where people will be after `lead` seconds, and their forecast from then, carried on in a line at its end."""
    if not len(positions):
        return positions, forecast
    times, means = np.append(0.0, forecast.times), np.concatenate([positions[:, None], forecast.means], axis=1)
    after = np.clip(np.searchsorted(times, times + lead - 1e-9), 1, len(times) - 1)
    shares = (times + lead - times[after - 1]) / (times[after] - times[after - 1])
    means = means[:, after - 1] + shares[:, None] * (means[:, after] - means[:, after - 1])
    steps, samples = after[1:] - 1, forecast.samples
    if samples is not None:
        samples = samples.take(steps, axis=2) + (means[:, 1:] - forecast.means[:, steps])[:, None]
    return means[:, 0].copy(), Forecast(forecast.times, means[:, 1:], forecast.covariances[:, steps], samples)
