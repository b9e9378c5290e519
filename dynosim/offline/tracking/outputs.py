"""The files that `dynosim track` writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dynosim.core.records import Command, People, RobotState
from dynosim.core.robot import world_velocity
from dynosim.formats.logs.poses import write_tum
from dynosim.formats.tracks.datasets import write_episode_table
from dynosim.offline.tracking.protocols import TrackingResult, dead_reckoning
from dynosim.viewer.plots.figures import save_figure
from dynosim.viewer.plots.trajectories import plot_tracking


def output_paths(table: Path) -> list[Path]:
    """The table, then beside it the plot, and the estimated and true TUM trajectories."""
    stem = table.name.removesuffix(".gz").removesuffix(".csv")
    return [table, *(table.with_name(stem + ending) for ending in (".png", ".tum", ".truth.tum"))]


def write_estimates(path: Path, results: Sequence[TrackingResult], name: str, *, overwrite: bool) -> None:
    """The table holds every episode; the other files show the first."""
    _, plot, estimated, true = output_paths(path)
    with write_episode_table(path, overwrite=overwrite) as table:
        for result in results:
            table.episode = result.sequence.number
            motions = [*(belief.motion for belief in result.beliefs[1:]), Command()]
            for belief, motion in zip(result.beliefs, motions, strict=False):
                velocity = world_velocity(belief.motion, belief.pose[2], result.sequence.dt)
                table.robot(belief.time, RobotState(belief.pose, velocity, belief.motion, 0.0), motion, None)
                tracks = belief.people
                headings, no_goals = np.arctan2(*tracks.velocities.T[::-1]), tracks.positions * np.nan
                people = People(tracks.ids, tracks.positions, tracks.velocities, headings, tracks.radii, no_goals)
                table.people(belief.time, people)
                table.landmarks(belief.time, belief.landmarks.positions, belief.landmarks.ids)
    first = next(result for result in results if result.beliefs)
    beliefs, sequence = first.beliefs, first.sequence
    write_tum(estimated, np.array([b.time for b in beliefs]), np.array([b.pose for b in beliefs]), overwrite=overwrite)
    if sequence.truth is not None:
        write_tum(true, sequence.truth.times, sequence.truth.poses, overwrite=overwrite)
    odometry = dead_reckoning(sequence.observations, sequence.start)
    save_figure(plot_tracking(beliefs, odometry, sequence.truth, name), plot, overwrite=overwrite)
