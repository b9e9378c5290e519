"""Integrates the robot's pose over a tick. Its velocity comes from `core.dynamics.respond`."""

import math

import numpy as np

from dynosim.agents.bodies import RobotSweep
from dynosim.core.arrays import Floats, compiled, set_row
from dynosim.core.geometry import drive, wrap
from dynosim.core.records import Command, RobotState
from dynosim.world.footprint import Footprint


def at_rest(pose: Floats, radius: float) -> RobotState:
    return RobotState(pose, np.zeros(2), Command(), radius)


def as_disc(body: Footprint, robot: RobotState) -> RobotState:
    """The robot as the disc of `bounding_disc`, at one instant."""
    return bounding_disc(body, robot, np.array([[*robot.pose[:2], *robot.velocity, robot.pose[2], 0.0]])).before


def move(robot: RobotState, motion: Command, dt: float, substeps: int) -> tuple[RobotState, Floats]:
    """The state after one tick, and (x, y, vx, vy, heading, turn rate) at its start and after each physics step."""
    pose, sweep = _sweep(robot.pose, float(motion.v), float(motion.lateral), float(motion.omega), dt, substeps)
    return RobotState(pose, sweep[-1, 2:4], motion, robot.radius), sweep


def bounding_disc(body: Footprint, before: RobotState, sweep: Floats) -> RobotSweep:
    """The disc that people avoid. A polygon's disc is centred on its bounding box, which may be far from its axle."""
    if not len(body.corners):
        return RobotSweep(before, sweep[:, :4].copy())
    middle = body.middle
    offsets = complex(*middle) * np.exp(1j * sweep[:, 4])
    turn_velocities = 1j * sweep[:, 5] * offsets
    states = sweep[:, :4] + np.column_stack([offsets.real, offsets.imag, turn_velocities.real, turn_velocities.imag])
    radius = float(np.hypot(*(body.corners - middle).T).max())
    disc = RobotState(np.append(states[0, :2], before.pose[2]), before.velocity, before.motion, radius)
    return RobotSweep(disc, states)


@compiled
def _sweep(pose: Floats, v: float, lateral: float, omega: float, dt: float, substeps: int) -> tuple[Floats, Floats]:
    sweep = np.empty((substeps + 1, 6))
    for step in range(substeps + 1):
        x, y, heading = drive(pose[0], pose[1], pose[2], v, lateral, omega, dt * step / substeps)
        cos, sin = math.cos(heading), math.sin(heading)
        set_row(sweep, step, (x, y, v * cos - lateral * sin, v * sin + lateral * cos, heading, omega))
    return np.array([x, y, wrap(heading)]), sweep
