"""The folder that `dynosim map` fills."""

from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dynosim.core.arrays import Floats, Records
from dynosim.core.errors import warn
from dynosim.core.records import OccupancyMap
from dynosim.flow.flow_map import FlowMap
from dynosim.formats.files import write_text
from dynosim.formats.logs.robot_log import RobotLog
from dynosim.formats.logs.tum import write_tum
from dynosim.formats.maps import write_map
from dynosim.offline.mapping.replay_scenario import replay_scenario
from dynosim.offline.mapping.sightings import ROW, Sightings, write_people

NAMES = (
    "trajectory.tum",
    "people.csv",
    "map.yaml",
    "map.pgm",
    "flow.npz",
    "crowd.csv",
    "scenario.yaml",
    "overview.png",
)
_MOST_DRAWN = 200_000  # rows of people


def write_outputs(
    out: Path,
    log: RobotLog,
    poses: Floats,
    occupancy: OccupancyMap,
    sightings: Sightings,
    flow: FlowMap | None,
    *,
    overwrite: bool,
) -> list[Path]:
    """Returns the files that it wrote."""
    from dynosim.viewer.plots.figures import save_figure
    from dynosim.viewer.plots.log import plot_log

    write_tum(out / "trajectory.tum", log.stamps, poses, overwrite=overwrite)
    write_people(out / "people.csv", sightings.parts(poses), log.stamps, overwrite=overwrite)
    write_map(out / "map.yaml", occupancy, overwrite=overwrite)
    if overwrite:  # an earlier log's files must not pass for this one's
        for name in ("flow.npz", "crowd.csv", "scenario.yaml"):
            (out / name).unlink(missing_ok=True)
    if flow is not None:
        flow.save(out / "flow.npz")

    people = _thinned(sightings, poses)
    if len(people):
        write_people(out / "crowd.csv", sightings.firm_parts(poses), log.times - log.times[0], overwrite=False)
    if drive := replay_scenario(occupancy, log.times, poses, people):
        write_text(out / "scenario.yaml", _scenario_text(log, drive, bool(len(people)), flow is not None))
    else:
        warn(f"{log.path}: its map has no room in which to drive 2 m, so there is no scenario.yaml")
    save_figure(plot_log(log.path.name, occupancy, poses, people, flow), out / "overview.png", overwrite=overwrite)
    return [out / name for name in NAMES if (out / name).exists()]


def _thinned(sightings: Sightings, poses: Floats) -> Records:
    """The people of every so many scans, which is few enough to hold in memory."""
    every = sightings.rows // _MOST_DRAWN + 1
    parts = [rows[rows["scan"] % every == 0] for rows in sightings.firm_parts(poses)]
    return np.concatenate([np.empty(0, ROW), *parts])


def _scenario_text(log: RobotLog, drive: dict[str, Any], has_crowd: bool, has_flow: bool) -> str:
    content = {
        "name": log.path.absolute().name.partition(".")[0] or "log",
        "description": f"The building{' and the people' if has_crowd else ''} of {log.path.absolute().name}",
        "time_limit": drive["time_limit"],
        "world": {"map": "map.yaml"},
        "robot": drive["robot"],
    }
    if has_crowd:
        content["crowd"] = {"model": "replay", "tracks": "crowd.csv", **drive["crowd"]}
    if has_flow:
        content["flow"] = {"map": "flow.npz"}
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)
