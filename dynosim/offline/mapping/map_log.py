"""Run the mind on a real robot's log, and score the trajectory against relations (Kümmerle et al., 2009)."""

import math
import tempfile
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.errors import InputError
from dynosim.core.geometry import between
from dynosim.core.progress import progress_bar
from dynosim.core.records import OccupancyMap
from dynosim.flow.flow_map import FlowMap
from dynosim.formats.files import check_writable
from dynosim.formats.logs.poses import Relations, read_relations
from dynosim.formats.logs.reading import read_log
from dynosim.formats.logs.robot_log import RobotLog
from dynosim.mind.slam import Slam
from dynosim.offline.mapping.checks import LogCheck, check_returns
from dynosim.offline.mapping.outputs import OUTPUT_FILES, learn_flow, write_outputs
from dynosim.offline.mapping.sightings import Sightings
from dynosim.planners.base import Planner
from dynosim.sim.briefing import load_mind
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.slam.mapping.mapper import Mapper

_MAX_LASER_OFFSET = 10.0  # metres from the base; more means a wrong transform
_MAX_START_COORDINATE = 1e4  # metres; odometry that starts farther out is georeferenced, so the map starts at 0

_RELATION_TIME_TOLERANCE = 0.05  # seconds between a relation's time and its scan's stamp


@dataclass(frozen=True, slots=True)
class MappedLog:
    """The result of mapping a log, in the map's frame after all loop closures."""

    stamps: Floats  # (N,), the scans' own, in seconds
    poses: Floats  # (N, 3): x, y and heading of the robot's base
    occupancy: OccupancyMap
    flow: FlowMap | None  # None if nobody was seen
    summary: dict[str, Any]  # what `dynosim map --json` prints


def map_log(
    log: str | Path | RobotLog,
    out: str | Path | None = None,
    *,
    relations: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> MappedLog:
    """Map a building, and track the people in it, from a log of a 2D laser.

    Args:
        log: A CARMEN log, a ROS bag or an MCAP file; or what `read_log` returns, to choose topics or the mounting.
        out: A folder for the trajectory, the map, the people, the flow map, a scenario and a picture.
        relations: A file of true motions between scans (Kümmerle et al., 2009), to score the trajectory against.
        overrides: Scenario keys to change, as in `{"flow.cell": 0.5}`.
        overwrite: Replace those files if `out` already holds them.
        progress: Show a bar on standard error.
    """
    if out is not None:
        check_folder(Path(out), overwrite=overwrite)
    truth = read_relations(relations) if relations is not None else None
    started = perf_counter()
    log = log if isinstance(log, RobotLog) else read_log(log)
    if truth is not None:
        match_scans(truth, log.stamps)  # fail before the mapping starts
    scenario = _log_scenario(log, overrides)
    check_returns(log, scenario.tracker.mapping.max_range)
    with tempfile.TemporaryFile() as buffer:
        sightings = Sightings(buffer, log.period)
        mapper, check = _run_mind(log, scenario, sightings, progress)
        poses, occupancy, quality = mapper.trajectory()[1], mapper.occupancy(), mapper.quality()
        if len(poses) != len(log):
            raise InputError(f"{log.path}: changed while it was being read; wait until the recording has ended")
        checks = check.report(quality, poses)
        sightings.finish(poses, occupancy)
        flow = learn_flow(sightings.confirmed_parts(poses), log.times, scenario.flow)
        files = []
        if out is not None:
            files = write_outputs(Path(out), log, poses, occupancy, quality.returns, sightings, flow, overwrite)
    summary = {
        "log": str(log.path),
        "scan_topic": log.scan_topic,
        "odom_topic": log.odometry_topic,
        "mounting": asdict(log.mounting),
        "scans": len(log),
        "duration_s": float(log.elapsed[-1]),
        "distance_m": _distance_driven(poses, log.period),
        "map_size_m": [round(cells * occupancy.resolution, 2) for cells in occupancy.blocked.shape[::-1]],
        **checks,
        "people": len(sightings.observed_counts),
        "flow_cells": 0 if flow is None else len(flow),
        "relations": None if truth is None else score_relations(truth, log.stamps, poses),
        "seconds": perf_counter() - started,
        "files": [str(file) for file in files],
    }
    return MappedLog(log.stamps, poses, occupancy, flow, summary)


def check_folder(out: Path, *, overwrite: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; name a folder for the map and the other outputs")
    for name in OUTPUT_FILES:
        check_writable(out / name, overwrite=overwrite)


def _distance_driven(poses: Floats, period: float) -> float:
    """Sampled once a second, so that the pose noise of a standing robot does not add up."""
    points = np.vstack([poses[:: max(round(1 / period), 1), :2], poses[-1, :2]])
    return float(np.hypot(*np.diff(points, axis=0).T).sum())


def _run_mind(log: RobotLog, scenario: Scenario, sightings: Sightings, progress: bool) -> tuple[Mapper, LogCheck]:
    mind = load_mind(scenario, planner=Planner)
    check = LogCheck(log, scenario.sensors, scenario.tracker.mapping.max_range)
    assert isinstance(mind.estimator, Slam)
    with progress_bar(shown=progress, transient=True) as bar:
        for index, recorded in enumerate(bar.track(log, len(log), description="mapping")):
            observation = check.gaps.bridge(index, recorded)
            belief = mind.step(observation, plan=False).belief
            for tracks in filter(None, (belief.people, belief.suspects)):
                sightings.add(index, belief.pose, tracks, mind.estimator.tracker.confidences(tracks.ids))
            check.update(observation)
    mapper = mind.estimator.tracker.mapper
    assert mapper is not None
    mapper.finish()
    return mapper, check


def _log_scenario(log: RobotLog, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """A robot with only a lidar and odometry. The lidar's parameters come from the log; the rest is fixed.

    As in ROS, the map's frame is the odometry's at the first scan.
    """
    if (distance := math.hypot(log.mounting.x, log.mounting.y)) > _MAX_LASER_OFFSET:
        raise InputError(f"{log.path}: has its laser {distance:,.0f} m from the robot's base; give --mounting X,Y,YAW")
    with closing(log.scans()) as scans:
        scan = next(scans)
    beams, first_pose = len(scan.bearings), log.odometry[0]
    lidar = {
        "beams": min(beams, 10_000),
        "range": min(scan.reach, 100.0),
        "field_of_view": min(float(np.ptp(scan.bearings)) * beams / (beams - 1), 2 * np.pi),
        "mount": [log.mounting.x, log.mounting.y, float(scan.bearings.mean())],
    }
    start = first_pose.tolist() if (np.abs(first_pose) < _MAX_START_COORDINATE).all() else [0, 0, 0]
    data = {
        "name": log.path.name,
        "dt": min(max(round(log.period, 2), 0.02), 1.0),
        "prior": "cvm",
        "obstacles": {"enabled": False},  # nothing is planned, so there is nothing to avoid
        # Returns within the radius count as the robot's own body, whose size a log does not give.
        "robot": {"start": start, "knows_floor_plan": False, "radius": 0.01},
        "sensors": {"detector": "lidar", "ids": False, "lidar": lidar},
    }
    scenario = load_scenario(data, overrides)
    if scenario.perception != "slam" or scenario.robot is None or scenario.robot.knows_floor_plan:
        raise InputError("mapping a log needs 'perception: slam' and 'robot.knows_floor_plan: false'; leave those keys")
    return scenario


def match_scans(relations: Relations, stamps: Floats) -> Ints:
    """The rows of the two scans of each relation, (R, 2), with -1 where no scan has that time."""
    order = np.argsort(stamps, kind="stable")
    ordered = stamps[order]
    nearest = ((ordered[1:] + ordered[:-1]) / 2).searchsorted(relations.stamps)
    rows = np.where(np.abs(ordered[nearest] - relations.stamps) <= _RELATION_TIME_TOLERANCE, order[nearest], -1)
    if not (rows >= 0).all(axis=1).any():
        raise InputError(
            f"{relations.path}: none of its relations is between two scans of this log, whose stamps run from "
            f"{ordered[0]:.2f} to {ordered[-1]:.2f} s; check that the two files belong together"
        )
    return rows


def score_relations(relations: Relations, stamps: Floats, poses: Floats) -> dict[str, float]:
    """The mean and the standard deviation of the errors, and how many relations could and could not be scored."""
    rows = match_scans(relations, stamps)
    matched = (rows >= 0).all(axis=1)
    errors = between(relations.motions, between(*poses[rows.T]))[matched]
    metres, degrees = np.hypot(errors[:, 0], errors[:, 1]), np.degrees(np.abs(errors[:, 2]))
    return {
        "relations": len(metres),
        "unmatched": len(rows) - len(metres),
        "translation_m": float(metres.mean()),
        "translation_std_m": float(metres.std()),
        "rotation_deg": float(degrees.mean()),
        "rotation_std_deg": float(degrees.std()),
    }
