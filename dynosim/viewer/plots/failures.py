"""The plot of `dynosim explain`: an episode's last seconds, truth against belief."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dynosim.core.arrays import Floats
from dynosim.core.geometry import move_with, rotation
from dynosim.sim.causes.diagnosis import Collision, Timeout
from dynosim.sim.causes.evidence import Ending, HitPerson
from dynosim.sim.frames import Frame
from dynosim.viewer.drawing import palette
from dynosim.viewer.plots.figures import map_figure, style_axes
from dynosim.viewer.plots.maps import draw_objects
from dynosim.viewer.plots.trajectories import draw_covariances, draw_discs, draw_robot_body, people_trails

_SHOWN_SECONDS = 4.0  # of paths on the map; longer ones would shrink the place of the contact
_MARGIN = 1.5  # m around those paths


def failure_figure(ending: Ending, diagnosis: Collision | Timeout | None, title: str) -> Figure:
    """A map of the last seconds, above a chart of the speeds and of what the robot knew."""
    collision = diagnosis if isinstance(diagnosis, Collision) else None
    seconds = _SHOWN_SECONDS if collision else np.inf
    frames = [frame for frame in ending.frames if frame.time >= ending.times[-1] - seconds]
    path = np.array([frame.robot.pose[:2] for frame in frames if frame.robot])
    points = [path] if collision or ending.goal is None else [path, ending.goal[None]]
    if collision is not None and isinstance(collision.hit, HitPerson):
        walked = collision.hit.path(ending.times[-len(frames) :])
        points.append(walked[np.isfinite(walked[:, 0])])
    figure = Figure(figsize=(9, 8.5), layout="constrained")
    above, below = figure.subplots(2, height_ratios=(3.2, 1))
    map_figure(ending.floor_plan, np.vstack(points), title, margin=_MARGIN, axes=above)
    _draw_truth(above, ending, frames, path, collided=collision is not None)
    _draw_belief(above, frames)
    if collision is not None:
        _draw_contact(above, collision, len(frames))
    _draw_chart(below, ending, collision)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    return figure


def _draw_truth(axes: Axes, ending: Ending, frames: Sequence[Frame], path: Floats, *, collided: bool) -> None:
    last = frames[-1]
    assert last.robot
    if last.objects is not None:
        draw_objects(axes, last.objects)
    axes.add_collection(LineCollection(people_trails(frames), color=palette.PEOPLE, alpha=0.4, label="people"))
    draw_discs(axes, last.people.positions, last.people.radii, palette.PEOPLE)
    if last.robot_discs is not None:
        draw_discs(axes, last.robot_discs.positions, last.robot_discs.radii, palette.OTHER_ROBOT)
        axes.plot([], [], "o", color=palette.OTHER_ROBOT, label="other robots")
    if len(closed := ending.closed_doors.segments):
        lines = list(closed.reshape(-1, 2, 2))
        axes.add_collection(LineCollection(lines, color=palette.DOORS["manual"], linewidth=3.5, label="closed doors"))
    axes.plot(*path.T, color=palette.ROBOT, linewidth=2.2, label="robot", zorder=4)
    draw_robot_body(axes, ending.robot, last.robot.pose, palette.DANGER if collided else palette.ROBOT)
    if ending.goal is not None:
        axes.plot(*ending.goal, "*", color=palette.INK, markersize=11, label="goal", zorder=8)


def _draw_belief(axes: Axes, frames: Sequence[Frame]) -> None:
    beliefs = [frame.belief for frame in frames if frame.belief]
    poses = np.array([belief.pose[:2] for belief in beliefs]).reshape(-1, 2)
    tracks = np.vstack([np.empty((0, 2)), *(belief.people.positions for belief in beliefs)])
    axes.plot(*poses.T, "--", color=palette.INK, linewidth=1, label="believed pose", zorder=7)
    axes.plot(*tracks.T, ".", color=palette.BELIEF, markersize=3, label="tracks", zorder=7)
    if (marks := frames[-1].obstacles) is not None:
        axes.add_collection(LineCollection(list(marks.reshape(-1, 2, 2)), color=palette.SKY, label="obstacle layer"))


def _draw_contact(axes: Axes, collision: Collision, count: int) -> None:
    """Who or what was hit. For a person: where they were sensed, and the forecast on which the robot decided."""
    hit, times, index = collision.hit, collision.ending.times, collision.shown_forecast
    if not isinstance(hit, HitPerson):
        axes.plot(*hit.point, "x", color=palette.INK, markersize=9, label="contact", zorder=9)
        return
    walked, sensed = hit.path(times[-count:]), hit.sensed[-count:, None]
    axes.plot(*walked.T, ":", color=palette.DANGER, linewidth=1.5, label=f"{hit.name}, out of view", zorder=5)
    seen = np.where(sensed, walked, np.nan)
    axes.plot(*seen.T, color=palette.DANGER, linewidth=2.2, label=f"{hit.name}, in view", zorder=5)
    if index is None or (track := hit.tracks[index]) is None:
        return
    ahead, forecast = track.forecast(times[index:]), track.belief.forecast
    label = f"forecast made at {times[index]:g} s, 95%"
    axes.plot(*ahead.T, "o-", markevery=[-1], color=palette.BELIEF, linewidth=2, label=label, zorder=8)
    nearest_step = np.argsort(np.abs(forecast.times - (times[-1] - track.belief.time)))[:1]  # none in an empty forecast
    turn = rotation(track.origin[2] - track.belief.pose[2])
    if len(covariances := forecast.covariances[track.row, nearest_step]):
        draw_covariances(axes, ahead[-1:], turn @ covariances @ turn.T, palette.BELIEF)
    if (plan := collision.ending.frames[index].plan) is not None and plan.path is not None:
        planned = move_with(track.belief.pose, track.origin, plan.path[:, :2])
        axes.plot(*planned.T, color=palette.ROUTE, linewidth=1.5, label="the plan then", zorder=3)


def _draw_chart(axes: Axes, ending: Ending, collision: Collision | None) -> None:
    frames, times = ending.frames[:-1], ending.times
    commanded = [frame.plan.command.v if frame.plan else 0.0 for frame in frames]
    axes.stairs(commanded, times, baseline=None, color=palette.MUTED, label="commanded speed")
    axes.stairs([frame.motion.v for frame in frames], times, baseline=None, color=palette.ROBOT, linewidth=1.8)
    rows = {"no safe plan": (palette.PEOPLE, np.array([bool(frame.plan and not frame.plan.safe) for frame in frames]))}
    if collision is not None:
        held = "tracked" if isinstance(collision.hit, HitPerson) else "on its map"
        rows |= {
            held: (palette.BELIEF, collision.hit.held[:-1]),
            "in view": (palette.DANGER, collision.hit.sensed[:-1]),
        }
        if collision.last_chance is not None:
            axes.axvline(times[collision.last_chance], color=palette.INK, linestyle="-.", label="last chance to avoid")
    low, high = axes.get_ylim()
    axes.set(xlabel="time (s)", ylabel="speed (m/s)", xlim=times[[0, -1]], ylim=(low, high + 0.8 * (high - low)))
    bars = axes.twinx()
    for row, (colour, flags) in enumerate(rows.values()):
        bars.broken_barh([(time, ending.dt) for time in times[:-1][flags]], (row - 0.35, 0.7), color=colour)
    bars.set_yticks(range(len(rows)), list(rows))
    bars.set_ylim(-4.5, 2.6)
    for part in (axes, bars):
        style_axes(part, "")
