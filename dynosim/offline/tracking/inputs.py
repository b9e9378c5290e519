"""Episode tables, sensor logs and MRCLAM folders, all as observations for the tracker."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.geometry import twist_between
from dynosim.core.interpolation import resample
from dynosim.core.records import Command, Observation, People, RobotState
from dynosim.formats.logs.sensor_log import GroundTruth, Readings, is_mrclam, read_mrclam, read_sensor_log
from dynosim.formats.tables.columns import name_columns
from dynosim.formats.tables.table import NO_HINTS, Hints
from dynosim.formats.tracks.datasets import read_ground_truth
from dynosim.formats.tracks.trajectories import read_table
from dynosim.sensors.suite import Sensors
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.slam.tracking import log_replay
from dynosim.world.world import World

_TRACKING_KEYS = ("sensors", "tracker", "prior", "priors", "perception", "estimators")
_HOLONOMIC_LATERAL_SPEED = 0.05  # m/s; a robot that moves sideways faster than this is holonomic

# One configuration for all five robots. Their odometry is the commanded velocity, which they follow with a
# delay and an error; the tracker estimates both.
MRCLAM_SETTINGS = {
    "prior": "cvm",
    "sensors.field_of_view": 1.1,
    "sensors.miss_rate": 0.9,
    "sensors.noise": {"speed": 0.02, "turn_rate": 0.05, "range": 0.08, "bearing": 0.02},
    "tracker.acceleration_noise": 0.05,
    "tracker.huber": 1.5,
    "tracker.window": 6,
}


@dataclass(frozen=True, slots=True)
class TrackingSequence:
    """One episode to track. Only `start` may come from the truth."""

    number: int
    dt: float
    start: Floats
    observations: list[Observation]
    truth: GroundTruth | None
    holonomic: bool


def load_sequences(
    path: Path,
    overrides: Mapping[str, Any],
    *,
    robot: int | None,
    start: Floats | None,
    episode: int | None,
    seed: int,
    hints: Hints = NO_HINTS,
) -> tuple[Scenario, list[TrackingSequence]]:
    """The sequences, and a scenario that holds the prior and the settings of the sensors and the tracker."""
    if unrelated := [key for key in overrides if key.split(".")[0] not in _TRACKING_KEYS]:
        raise InputError(f"--set {unrelated[0]}: only these apply to tracking: {', '.join(_TRACKING_KEYS)}")
    if is_mrclam(path):
        if hints != NO_HINTS:
            raise InputError(f"{path}: an MRCLAM folder has its own columns; leave out --columns and --skip-bad-rows")
        readings, truth = read_mrclam(path, 1 if robot is None else robot)
        return load_scenario(load_scenario({}, MRCLAM_SETTINGS), overrides), [_from_readings(0, readings, truth, start)]
    if robot is not None:
        raise InputError(f"{path}: --robot chooses among the robots of an MRCLAM folder; leave it out")
    settings, table = load_scenario({}, overrides), name_columns(read_table(path, hints))
    if table.has("kind"):
        logs = _select_episodes(read_sensor_log(table, hints), episode, path)
        return settings, [_from_readings(number, log, None, start) for number, log in logs]
    truths = _select_episodes(read_ground_truth(table, hints), episode, path)
    return settings, [_simulate_sensors(number, truth, settings, start, seed) for number, truth in truths]


def _select_episodes(episodes: dict[int, Any], episode: int | None, path: Path) -> Iterator[tuple[int, Any]]:
    if episode is not None and episode not in episodes:
        raise InputError(f"{path}: holds episodes {min(episodes)} to {max(episodes)}, but not {episode}")
    return (item for item in episodes.items() if episode in (None, item[0]))


def _from_readings(
    number: int, readings: Readings, truth: GroundTruth | None, start: Floats | None
) -> TrackingSequence:
    dt = log_replay.typical_step(readings)
    observations = list(log_replay.observations(readings, dt))
    if truth is not None:
        times = np.array([observation.time for observation in observations])
        rows = np.unique(truth.times, return_index=True)[1]
        within = times.clip(truth.times[0], truth.times[-1])
        poses = np.column_stack([truth.poses[rows, :2], np.unwrap(truth.poses[rows, 2])])
        poses, people = (resample(array, truth.times[rows], within, axis=0) for array in (poses, truth.people[rows]))
        truth = GroundTruth(times, poses, truth.ids, people, truth.landmarks)
    start = start if start is not None else np.zeros(3) if truth is None else truth.poses[0]
    holonomic = bool(np.abs(readings.odometry[:, 1]).max(initial=0) > _HOLONOMIC_LATERAL_SPEED)
    return TrackingSequence(number, dt, start, observations, truth, holonomic)


def _simulate_sensors(
    number: int, truth: GroundTruth, settings: Scenario, start: Floats | None, seed: int
) -> TrackingSequence:
    """What the simulator's sensors would have reported along a recorded episode."""
    gaps = np.diff(truth.times)
    twists = np.reshape([twist_between(a, b) for a, b in zip(truth.poses, truth.poses[1:], strict=False)], (-1, 3))
    motions = np.vstack([np.zeros(3), twists / gaps[:, None]])
    holonomic = bool(np.abs(motions[:, 1]).max() > _HOLONOMIC_LATERAL_SPEED)
    sensors = Sensors(settings.sensors, World(), truth.landmarks, holonomic=holonomic, seed=seed * 1_000_003 + number)
    observations = []
    for time, pose, (v, lateral, omega), positions, present in zip(
        truth.times.tolist(), truth.poses, motions.tolist(), truth.people, truth.present, strict=True
    ):
        zeros, radii = np.zeros((present.sum(), 2)), np.full(present.sum(), settings.crowd.largest_radius)
        people = People(truth.ids[present], positions[present], zeros, zeros[:, 0], radii, zeros)
        observations.append(
            sensors.observe(time, RobotState(pose, np.zeros(2), Command(v, omega, lateral), 0.0), people)
        )
    dt = round(float(np.median(gaps)), 6) if len(gaps) else 0.1
    return TrackingSequence(number, dt, truth.poses[0] if start is None else start, observations, truth, holonomic)
