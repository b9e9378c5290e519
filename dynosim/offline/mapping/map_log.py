"""Run the mind on a real robot's log."""

import tempfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.geometry import wrap_all
from dynosim.core.progress import progress_bar
from dynosim.core.records import OccupancyMap
from dynosim.flow.flow_map import FlowMap
from dynosim.formats.files import check_writable
from dynosim.formats.logs.reading import read_log
from dynosim.formats.logs.relations import read_relations
from dynosim.formats.logs.robot_log import RobotLog
from dynosim.mind.slam import Slam
from dynosim.offline.mapping import outputs
from dynosim.offline.mapping.relation_error import scans_of, score_relations
from dynosim.offline.mapping.settings import log_scenario
from dynosim.offline.mapping.sightings import Sightings, learn_flow
from dynosim.planners.base import Planner
from dynosim.sim.briefing import load_mind
from dynosim.sim.scenarios.scenario import Scenario


@dataclass(frozen=True, slots=True)
class MappedLog:
    """What the mind made of a log, in the map's frame after all loop closures."""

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
        scans_of(truth, log.stamps)  # fail before the work is done
    scenario = log_scenario(log, overrides)
    with tempfile.TemporaryFile() as spill:
        sightings = Sightings(spill, log.period)
        poses, occupancy = _follow(log, scenario, sightings, progress)
        flow = learn_flow(sightings.firm_parts(poses), log.times, scenario.flow)
        files = []
        if out is not None:
            files = outputs.write_outputs(Path(out), log, poses, occupancy, sightings, flow, overwrite=overwrite)
    summary = {
        "log": str(log.path),
        "scan_topic": log.scan_topic,
        "odom_topic": log.odometry_topic,
        "mounting": asdict(log.mounting),
        "scans": len(log),
        "duration_s": float(log.times[-1] - log.times[0]),
        "distance_m": _distance(poses, log.period),
        "map_size_m": [round(cells * occupancy.resolution, 2) for cells in occupancy.blocked.shape[::-1]],
        "people": len(sightings.sure_rows),
        "flow_cells": 0 if flow is None else len(flow),
        "relations": None if truth is None else score_relations(truth, log.stamps, poses),
        "seconds": perf_counter() - started,
        "files": [str(file) for file in files],
    }
    return MappedLog(log.stamps, poses, occupancy, flow, summary)


def check_folder(out: Path, *, overwrite: bool) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; name a folder for the map and the rest")
    for name in outputs.NAMES:
        check_writable(out / name, overwrite=overwrite)


def _distance(poses: Floats, period: float) -> float:
    """In strides of a second, or the jitter of a standing robot would add up to a journey."""
    places = np.vstack([poses[:: max(round(1 / period), 1), :2], poses[-1, :2]])
    return float(np.hypot(*np.diff(places, axis=0).T).sum())


def _follow(log: RobotLog, scenario: Scenario, sightings: Sightings, progress: bool) -> tuple[Floats, OccupancyMap]:
    mind = load_mind(scenario, planner=Planner)
    assert isinstance(mind.estimator, Slam)
    with progress_bar(shown=progress, transient=True) as bar:
        for index, observation in enumerate(bar.track(log, len(log), description="mapping")):
            sightings.add(index, mind.step(observation, plan=False).belief)
    mapper = mind.estimator.tracker.mapper
    assert mapper is not None
    mapper.finish()
    poses = mapper.trajectory()[1]
    if len(poses) != len(log):
        raise InputError(f"{log.path}: changed while it was being read; wait until the recording has ended")
    return np.column_stack([poses[:, :2], wrap_all(poses[:, 2])]), mapper.occupancy()
