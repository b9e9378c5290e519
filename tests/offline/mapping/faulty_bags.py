"""Small bags of a robot in a room, with any mix of faults. Rays and motion are computed here, not by the simulator."""

import math
from dataclasses import dataclass

import numpy as np

from dynosim import Command, Mounting
from dynosim.formats.logs.ros import message_fields as fields
from dynosim.formats.logs.ros.message_types import TF, TYPES
from tests.formats.logs.test_bags import record

SCANS, PERIOD, BEAMS, REACH, EPOCH = 100, 0.1, 240, 12.0, 1.7e9
HALF_SIZE = np.array([4.5, 3.2])  # metres, of the room
EVENT = 55  # the scan at which a gap ends, and odometry is reset or fails


@dataclass(frozen=True)
class Faults:
    seed: int = 0
    blind: str | None = None  # sector, dropouts or glass
    gap: str | None = None  # the robot is standing or driving while nothing is recorded
    odometry: str | None = None  # reset, jumps, frozen, freezes, doubled or millimetres
    mounting: str | None = None  # what TF has wrong: back, sideways, askew, mirrored or place
    range_unit: float = 1.0
    zero_stamps: int = 0
    early_by: float | None = None  # seconds by which those stamps are early, instead of zero
    two_robots: bool = False


def room(rng):
    """Walls as pairs of complex ends: a rectangle, whose first wall may be glass, and two cupboards."""
    boxes = [
        (0j, *HALF_SIZE),
        (complex(rng.uniform(-3, -1), 2.9), 0.5, 0.3),
        (complex(4.2, rng.uniform(-2, 0)), 0.3, 0.6),
    ]
    corners = np.array(
        [[centre + complex(x, y) for x, y in ((-a, -b), (a, -b), (a, b), (-a, b))] for centre, a, b in boxes]
    )
    return corners.ravel(), np.roll(corners, -1, axis=1).ravel()


def cast(walls, origin, angles):
    """Each ray's range, and the wall that it meets."""
    starts, spans, rays = walls[0] - origin, walls[1] - walls[0], np.exp(1j * angles)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        across = (rays.conj() * spans).imag
        ranges, along = (starts.conj() * spans).imag / across, (starts.conj() * rays).imag / across
    ranges = np.where((ranges > 0) & (along >= 0) & (along <= 1), ranges, np.inf)
    return ranges.min(axis=1), ranges.argmin(axis=1)


def true_path(rng, faults):
    """Times, positions and headings along a wavy loop, either way round."""
    ticks = np.arange(SCANS, dtype=float)
    missed = 30 * (ticks >= EVENT)
    speeds = np.ones(SCANS)
    if faults.gap == "standing":
        speeds = np.clip((np.abs(ticks - EVENT) - 2) / 6, 0, 1)
    progress = np.cumsum(speeds) + missed * (faults.gap == "driving")
    phase = rng.uniform(0, math.tau) + rng.choice([-1, 1]) * rng.uniform(0.025, 0.04) * np.add.outer(
        [0, 1e-3], progress
    )
    positions, ahead = 2.6 * np.cos(phase) + 1j * (1.5 * np.sin(phase) + 0.15 * np.sin(3 * phase))
    return PERIOD * (ticks + missed * bool(faults.gap)), positions, np.unwrap(np.angle(ahead - positions))


def wheel_odometry(rng, fault, positions, headings):
    steps = np.diff(positions) * np.exp(-1j * headings[:-1]) * rng.normal(rng.uniform(0.97, 1.03), 0.02, SCANS - 1)
    turns = np.diff(headings) * rng.uniform(0.95, 1.05) + rng.normal(0, 0.002, SCANS - 1)
    steps *= {"doubled": 2, "millimetres": 1000}.get(fault, 1)
    poses = [(0j, 0.0)]
    for index, (step, turn) in enumerate(zip(steps, turns, strict=True), 1):
        position, heading = poses[-1]
        if fault == "reset" and index == EVENT:
            poses.append((0j, 0.0))
        elif fault == "jumps" and index == EVENT:  # as far as the robot could have driven in a gap
            poses.append((position + 2.5 + 1j, heading + 1.0))
        elif fault == "frozen" or (fault == "freezes" and index >= EVENT):
            poses.append(poses[-1])
        else:
            poses.append((position + step * np.exp(1j * heading), heading + turn))
    return np.array([(position.real, position.imag, heading) for position, heading in poses])


def stated_mounting(true, fault):
    turn = {"back": math.pi, "sideways": math.pi / 2, "askew": -0.35}.get(fault, 0.0)
    return Mounting(
        true.x - 0.7 * (fault == "place"), true.y, true.yaw + turn, true.upside_down != (fault == "mirrored")
    )


def static_tf(namespace, mounting):
    pose = np.array([mounting.x, mounting.y, mounting.yaw])
    stamped = fields.transform_fields(EPOCH, "base_link", "laser", pose, upside_down=mounting.upside_down)
    return f"{namespace}/tf_static", TF, EPOCH, {"transforms": [stamped]}


def write_faulty_bag(path, faults):
    """Returns the true times (N,) and poses (N, 3). The robot's laser is on /r1/scan."""
    rng = np.random.default_rng(faults.seed)
    walls, (times, positions, headings) = room(rng), true_path(rng, faults)
    odometry = wheel_odometry(rng, faults.odometry, positions, headings)
    laser = Mounting(rng.uniform(0, 0.3), rng.uniform(-0.1, 0.1), rng.choice([0, 0.7, math.pi]), rng.random() < 0.3)
    angles, sector = np.linspace(-math.pi, math.pi, BEAMS, endpoint=False), rng.uniform(-2.5, 2.5)
    messages = [static_tf("/r1", stated_mounting(laser, faults.mounting))]
    if faults.two_robots:
        messages.append(static_tf("/r2", Mounting(-0.3, 0.2, 2.0)))
    for index, (time, position, heading) in enumerate(zip(EPOCH + times, positions, headings, strict=True)):
        origin = position + complex(laser.x, laser.y) * np.exp(1j * heading)
        directions = heading + laser.yaw + (-angles if laser.upside_down else angles)
        ranges, hit = cast(walls, origin, directions)
        ranges = (ranges + rng.normal(0, 0.01, BEAMS)) * faults.range_unit
        if faults.blind == "sector":
            ranges[np.abs(angles - sector) < 0.6] = REACH + 1
        elif faults.blind == "dropouts":
            ranges[rng.random(BEAMS) < 0.15] = np.inf
        elif faults.blind == "glass":
            # It returns only beams that meet it nearly square. Glass that never returns is like an open door, so it
            # is only where the robot passes.
            along = (origin + ranges * np.exp(1j * directions)).real
            passed = np.abs(along[:, None] - positions.real).min(axis=1) < 0.1
            ranges[(hit == 0) & passed & (np.abs(np.cos(directions)) > 0.3)] = np.inf
        stamp = time - (index < faults.zero_stamps) * (faults.early_by or time)
        scan = {"header": fields.header(stamp, "laser"), "ranges": np.float32(ranges)}
        scan |= {"angle_min": angles[0], "angle_increment": math.tau / BEAMS, "range_min": 0.05, "range_max": REACH}
        for robot, pose in [("/r1", odometry[index]), ("/r2", np.array([0.03 * index, 0, 0]))][: 1 + faults.two_robots]:
            moved = fields.odometry_fields(time, "odom", "base_link", pose, Command())
            messages.append((f"{robot}/odom", TYPES["Odometry"], time + 0.01, moved))
            content = scan if robot == "/r1" else scan | {"ranges": np.full(BEAMS, 2, np.float32)}
            messages.append((f"{robot}/scan", TYPES["LaserScan"], time + 0.01, content))
    record(path, messages)
    return times, np.column_stack([positions.real, positions.imag, headings])
