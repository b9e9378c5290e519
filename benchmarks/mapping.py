"""Relation errors and speed on real logs, as `dynosim map` makes them, with yag-slam beside it; and a bag's map."""

import bz2
import math
from contextlib import redirect_stdout
from io import StringIO
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from benchmarks.common import QUICK, data_folder, optional, peer, show, sized
from dynosim.core.arrays import Floats
from dynosim.core.geometry import between, compose, to_local, to_world, within
from dynosim.formats.logs.poses import read_relations
from dynosim.formats.logs.reading import read_log
from dynosim.formats.logs.robot_log import RobotLog
from dynosim.offline.mapping.map_log import map_log, score_relations

# Cartographer's means in metres and degrees, with parameters adapted to each log (Hess et al., 2016).
LOGS = {"intel": (0.0229, 0.453), "aces": (0.0375, 0.373), "mit-csail": (0.0319, 0.369), "mit-killian": (0.0395, 0.352)}
COLUMNS = ["Log", "Error (m)", "Error (°)", "CPU seconds", "Times real time"]


def ours(log: RobotLog) -> Floats:
    """The whole mind: people are found, tracked and masked, and their flow is learned."""
    return map_log(log).poses


def yag_slam(log: RobotLog) -> Floats:
    """Its default matchers, and its ROS node's thresholds: a scan every 0.5 m or 0.5 rad. Odometry fills in."""
    matcher, models = peer("yag_slam.scan_matching").Scan2DMatcherCpp, peer("yag_slam.models")
    slam = peer("yag_slam.graph_slam").GraphSlam(
        matcher({}), matcher({}, loop=True), min_response_coarse=0.6, min_response_fine=0.7
    )
    keys, scans = list[int](), []
    with redirect_stdout(StringIO()):
        for row, scan in enumerate(log.scans()):
            if not keys or not within(between(log.odometry[keys[-1]], log.odometry[row]), 0.5, 0.5):
                ranges = np.where(np.isfinite(scan.ranges), scan.ranges, scan.reach).tolist()
                first, second, last = scan.bearings[[0, 1, -1]]
                keys.append(row)
                scans.append(
                    models.LocalizedRangeScan(
                        ranges, first, last, second - first, 0.0, scan.reach, 20, *log.odometry[row]
                    )
                )
                slam.process_scan(scans[-1])
    poses = np.array([[pose.x, pose.y, pose.euler[-1]] for pose in (scan.corrected_pose for scan in scans)])
    latest = np.searchsorted(keys, np.arange(len(log)), side="right") - 1
    return compose(poses[latest], between(log.odometry[keys][latest], log.odometry))


def measure(name: str, mapper: Any) -> list[Any]:
    """Reading the file is part of the time."""
    folder = data_folder() / "carmen"
    with TemporaryDirectory() as scratch:
        path = folder / f"{name}.clf.bz2"
        if QUICK:
            with bz2.open(path) as lines:
                path = Path(scratch, "start.clf")
                path.write_bytes(b"".join(islice(lines, 150)))
        started = process_time()
        log = read_log(path)
        poses = mapper(log)
        seconds = process_time() - started
    errors = score_relations(read_relations(folder / f"{name}.relations"), log.stamps, poses)
    speed = math.floor((log.times[-1] - log.times[0]) / seconds)
    return [name, f"{errors['translation_m']:.4f}", errors["rotation_deg"], round(seconds), speed]


def wheelchair() -> list[Any]:
    """A lidar that gives no return for 40% of its beams. Every return counts, those from people too."""
    log = read_log(data_folder() / "bags" / "wheelchair.bag")
    mapped = map_log(log)
    occupancy = mapped.occupancy
    assert occupancy.unknown is not None
    gaps = np.pad(distance_transform_edt(~occupancy.blocked | occupancy.unknown), 1, constant_values=np.inf)
    ends = np.vstack([to_world(pose, scan.points()) for pose, scan in zip(mapped.poses, log.scans(), strict=True)])
    cells = np.floor(to_local(occupancy.origin, ends[np.isfinite(ends[:, 0])]) / occupancy.resolution).astype(int)
    columns, rows = np.clip(cells + 1, 0, np.array(gaps.shape[::-1]) - 1).T
    explained = float(np.mean(gaps[rows, columns] <= 0.15 / occupancy.resolution))
    return ["wheelchair.bag", explained, round((~occupancy.blocked).sum() * occupancy.resolution**2)]


def main() -> None:
    names = sized(list(LOGS), ["mit-csail"])
    measure("mit-csail", ours)  # so that no compiling is timed
    rows = [[*measure(name, ours), "{} / {}".format(*LOGS[name])] for name in names]
    show("Mean relation error", [*COLUMNS, "Cartographer (m / °)"], rows)
    if not QUICK:
        show("The map of a real bag", ["Log", "Returns within 0.15 m of an occupied cell", "Free (m²)"], [wheelchair()])
    with optional("yag-slam"):
        peer("yag_slam")
        show("yag-slam, untuned", COLUMNS, [measure(name, yag_slam) for name in names])
