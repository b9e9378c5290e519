"""Predicts the state at the time when the next command reaches the wheels (a Smith predictor)."""

import math
from dataclasses import replace

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.dynamics import DelayLine
from dynosim.core.geometry import drive, to_local, to_world, wrap
from dynosim.core.interpolation import resample_forecast
from dynosim.core.records import Belief, Command, Scan
from dynosim.planners.base import PlannerContext

_ODOMETRY_GAIN = 0.1  # per tick; low, because the commands predict the velocity with less noise than odometry has
_ODOMETRY_GATE = 4.0  # sigmas; beyond this the robot is not following its commands, and odometry is used alone


class StatePredictor:
    """Each tick, after `context.timing` is updated: call `predict`, and then `record` with the command sent."""

    def __init__(self, context: PlannerContext) -> None:
        self._robot, self._dt, self._noise = context.robot, context.dt, context.sensors.noise
        self._timing = context.timing
        self._delay = context.robot.command_delay + context.sensors.latency
        self._commands = DelayLine(self._delay)
        self._time, self._motion = -math.inf, Command()

    def predict(self, belief: Belief, lateness: float) -> Belief:
        """`lateness` is the seconds by which this belief is older than `sensors.latency` says."""
        self._commands.delay = self._delay + lateness
        if self._timing.restarted:
            self._commands, expected = DelayLine(self._commands.delay), Command()
        else:
            at_wheels = self._commands.mean(self._time, belief.time)
            expected = self._robot.limited(at_wheels, self._motion, self._timing.elapsed)
        self._time = belief.time
        self._motion = self._fuse(expected, belief.motion) if belief.pose_covariance.any() else belief.motion
        if self._timing.restarted:  # earlier commands are unknown, so assume that they hold the present velocity
            self._commands.send(belief.time - self._commands.delay, self._motion)
        return self._propagate(belief) if self._commands.delay else replace(belief, motion=self._motion)

    def record(self, command: Command) -> None:
        self._commands.send(self._time, command)

    def _fuse(self, expected: Command, measured: Command) -> Command:
        """A fixed-gain filter on the velocity."""
        v, omega = measured.v - expected.v, measured.omega - expected.omega
        lateral, noise, gain = measured.lateral - expected.lateral, self._noise, _ODOMETRY_GAIN
        if max(abs(v), abs(lateral)) > _ODOMETRY_GATE * noise.speed or abs(omega) > _ODOMETRY_GATE * noise.turn_rate:
            return measured
        return Command(expected.v + gain * v, expected.omega + gain * omega, expected.lateral + gain * lateral)

    def _propagate(self, belief: Belief) -> Belief:
        """Apply the commands that are still in transit to the robot, and move people along their forecasts."""
        delay, motion, (x, y, heading) = self._commands.delay, self._motion, belief.pose.tolist()
        for tick in range(math.ceil(delay / self._dt - 1e-6)):
            start, span = belief.time + tick * self._dt, min(self._dt, delay - tick * self._dt)
            motion = self._robot.limited(self._commands.mean(start, start + span), motion, span)
            x, y, heading = drive(x, y, heading, motion.v, motion.lateral, motion.omega, span)
        pose, people, forecast = np.array([x, y, wrap(heading)]), belief.people, belief.forecast
        if len(people.ids):
            positions = resample_forecast(replace(forecast, samples=None), people.positions, np.array([delay])).means
            later = resample_forecast(forecast, people.positions, forecast.times + delay)
            people, forecast = replace(people, positions=positions[:, 0]), replace(later, times=forecast.times)
        scan = None if belief.scan is None else _in_frame(belief.scan, belief.pose, pose)
        return replace(belief, pose=pose, motion=motion, people=people, forecast=forecast, scan=scan)


def _in_frame(scan: Scan, taken_at: Floats, pose: Floats) -> Scan:
    """The scan relative to another pose, so that its returns stay where they are in the world."""
    x, y = to_local(pose, to_world(taken_at, np.array(scan.origin, float))).tolist()
    return replace(scan, bearings=np.add(scan.bearings, wrap(taken_at[2] - pose[2])), origin=(x, y))
