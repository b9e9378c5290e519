"""The output folder of `dynosim map`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dynosim.core.arrays import Floats, Records
from dynosim.core.errors import warn
from dynosim.core.records import OccupancyMap
from dynosim.flow.flow_map import FlowMap
from dynosim.flow.settings import FlowSettings
from dynosim.formats.files import atomic_path, write_text
from dynosim.formats.logs.poses import write_tum
from dynosim.formats.logs.robot_log import RobotLog
from dynosim.formats.maps import write_map
from dynosim.formats.tracks.trajectories import PEOPLE_COLUMNS
from dynosim.offline.mapping.replay_scenario import replay_scenario
from dynosim.offline.mapping.sightings import ROW, Sightings

OUTPUT_FILES = (
    "trajectory.tum",
    "people.csv",
    "map.yaml",
    "map.pgm",
    "flow.npz",
    "crowd.csv",
    "scenario.yaml",
    "overview.png",
)
_MAX_PLOTTED_ROWS = 200_000  # bounds the memory and the time for the plot and the replay scenario


def _write_people(path: Path, parts: Iterator[Records], times: Floats, columns: int, *, overwrite: bool) -> None:
    """Writes that many of `PEOPLE_COLUMNS`."""
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("w", newline="") as file:
        file.write(",".join(PEOPLE_COLUMNS[:columns]) + "\n")
        for rows in parts:
            table = np.column_stack(
                [times[rows["scan"]], rows["id"], rows["position"], rows["velocity"], rows["confidence"]]
            )
            np.savetxt(file, table[:, :columns], ["%.6f", "%d", *["%.4f"] * 4, "%.3f"][:columns], ",")


def learn_flow(parts: Iterator[Records], times: Floats, settings: FlowSettings) -> FlowMap | None:
    """The whole log is one batch, so that its start counts as much as its end."""
    flow = FlowMap.load(settings.map) if settings.map else FlowMap(**settings.model.model_dump())
    sampled = np.diff((times - times[0]) // settings.sample_period, prepend=-1) > 0
    flow.begin_batch()
    for rows in parts:
        if len(rows := rows[sampled[rows["scan"]]]):
            flow.add(rows["position"], rows["velocity"], times[rows["scan"]])
    flow.refit()
    return flow if len(flow) else None


def write_outputs(
    out: Path,
    log: RobotLog,
    poses: Floats,
    occupancy: OccupancyMap,
    returns: Floats,
    sightings: Sightings,
    flow: FlowMap | None,
    overwrite: bool,
) -> list[Path]:
    """Returns the files that it wrote."""
    from dynosim.viewer.plots.figures import save_figure
    from dynosim.viewer.plots.maps import plot_log

    write_tum(out / "trajectory.tum", log.stamps, poses, overwrite=overwrite)
    _write_people(out / "people.csv", sightings.parts(poses), log.stamps, 7, overwrite=overwrite)
    write_map(out / "map.yaml", occupancy, overwrite=overwrite)
    if overwrite:  # an earlier log's files must not be mistaken for this log's
        for name in ("flow.npz", "crowd.csv", "scenario.yaml"):
            (out / name).unlink(missing_ok=True)
    if flow is not None:
        flow.save(out / "flow.npz")

    stride = sightings.rows // _MAX_PLOTTED_ROWS + 1
    parts = (rows[rows["scan"] % stride == 0] for rows in sightings.confirmed_parts(poses))
    people = np.concatenate([np.empty(0, ROW), *parts])
    if len(people):
        _write_people(out / "crowd.csv", sightings.confirmed_parts(poses), log.times - log.times[0], 6, overwrite=False)
    if replay := replay_scenario(occupancy, log.times, poses, people):
        write_text(out / "scenario.yaml", _scenario_text(log, replay, bool(len(people)), flow is not None))
    else:
        warn(f"{log.path}: its map has no room in which to drive 2 m, so there is no scenario.yaml")
    figure = plot_log(log.path.name, occupancy, poses, returns, people, flow)
    save_figure(figure, out / "overview.png", overwrite=overwrite)
    return [out / name for name in OUTPUT_FILES if (out / name).exists()]


def _scenario_text(log: RobotLog, replay: dict[str, Any], has_crowd: bool, has_flow: bool) -> str:
    content = {
        "name": log.path.absolute().name.partition(".")[0] or "log",
        "description": f"The building{' and the people' if has_crowd else ''} of {log.path.absolute().name}",
        "time_limit": replay["time_limit"],
        "world": {"map": "map.yaml"},
        "robot": replay["robot"],
    }
    if has_crowd:
        content["crowd"] = {"model": "replay", "tracks": "crowd.csv", **replay["crowd"]}
    if has_flow:
        content["flow"] = {"map": "flow.npz"}
    return yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=120)
