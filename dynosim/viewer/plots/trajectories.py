"""Plots of trajectories: a whole episode, a tracker's estimates, and forecasts."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from dynosim.core.arrays import Floats
from dynosim.core.geometry import ellipse_axes, to_world
from dynosim.core.records import Belief
from dynosim.core.robot import RobotModel
from dynosim.formats.logs.sensor_log import GroundTruth
from dynosim.planners.routes.blockages import obstacles_besides_doors
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame, with_robots_as_people
from dynosim.sim.robots import SimulatedRobot
from dynosim.viewer.drawing import palette
from dynosim.viewer.plots.figures import add_legend, draw_doors, map_figure, wall_points
from dynosim.viewer.plots.maps import draw_objects
from dynosim.world.world import World

_FORECAST_TIME = 1.0  # seconds ahead; later ellipses are larger, and overlap more
_ELLIPSE_RANGE = 4.0  # metres from the robot; more distant ellipses would only add clutter


def episode_figure(episode: Episode) -> Figure:
    figure = _draw_episode(episode)
    add_legend(figure)
    return figure


def plot_episode(episode: Episode, ax: Axes | None = None) -> Axes:
    """Draw all trails, and the robot's belief when it was nearest to someone. An unfinished episode is run first.

    Args:
        episode: The episode.
        ax: Your own matplotlib axes; by default, those of a new figure. They are returned.
    """
    if ax is None:
        from matplotlib import pyplot  # selects a backend, which the other plots do not need

        ax = pyplot.subplots(figsize=(8, 5.5), layout="constrained")[1]
    episode.run()
    _draw_episode(episode, ax)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False)
    return ax


def _draw_episode(episode: Episode, axes: Axes | None = None) -> Figure:
    """Draw a finished episode, on a new figure or on `axes`."""
    result, simulation = episode.result(), episode.simulation
    frames = episode.history.frames
    results = [result, *result.other_robots]
    if crashes := [each.time for each in results if each.outcome == "collision"]:
        shown = next(frame for frame in frames if frame.time >= crashes[0])
    else:
        shown = min((frame for frame in reversed(frames) if frame.time <= result.time), key=_nearest_person)
    trails = people_trails(frames)
    path = np.array([frame.robot.pose[:2] for frame in frames if frame.robot]).reshape(-1, 2)
    walls = wall_points(simulation.world)
    bodies = (with_robots_as_people(frame).people.positions for frame in frames)
    extent = np.vstack([path, *(robot.stops for robot in simulation.robots), walls, *bodies])

    title = f"{result.scenario}, seed {result.seed}: {result.outcome} at {result.time:g} s"
    title += f", cause: {result.cause}" if result.cause else ""
    title += f" ({result.planner}, {result.prior})" if len(path) else ""
    if result.other_robots:
        counts = Counter(each.outcome for each in result.other_robots)
        title += "\nother robots: " + ", ".join(f"{count} × {outcome}" for outcome, count in counts.items())
    figure, axes = map_figure(simulation.floor_plan, extent, title, axes=axes)
    kinds = [door.kind for door in episode.scenario.world.doors]
    draw_doors(axes, simulation.floor_plan.doorways.segments, kinds, shown.doors_open)
    if shown.objects is not None:
        draw_objects(axes, shown.objects)
    if (seen := frames[-1].obstacles) is not None:
        seen = obstacles_besides_doors(simulation.floor_plan.with_obstacles(seen))
        axes.add_collection(LineCollection(list(seen.reshape(-1, 2, 2)), color=palette.SKY, label="the lidar's map"))
    axes.add_collection(LineCollection(trails, color=palette.PEOPLE, linewidth=1, alpha=0.4))
    if trails:
        draw_discs(axes, shown.people.positions, shown.people.radii, palette.PEOPLE)
        axes.plot([], [], "o-", color=palette.PEOPLE, linewidth=1, label=f"people at {shown.time:g} s")
    if len(simulation.landmarks):
        axes.plot(*simulation.landmarks.T, "^", color=palette.MUTED, label="landmarks")
    if len(path):
        _draw_robot(episode, axes, path, frames, shown)
    for robot in simulation.robots[1:]:
        _draw_other_robot(axes, robot, frames, shown)
    return figure


def _draw_other_robot(axes: Axes, robot: SimulatedRobot, frames: list[Frame], shown: Frame) -> None:
    owns = [frame.other_robots[robot.number - 1] for frame in (*frames, shown)]
    poses = np.array([own.robot.pose for own in owns if own.robot])
    colour, label = palette.OTHER_ROBOT, "other robots" if robot.number == 1 else None
    axes.plot(*poses[:-1, :2].T, "o-", markevery=[0], color=colour, linewidth=1.6, label=label, zorder=3.5)
    axes.plot(*robot.stops.T, "*", color=colour, markersize=9, zorder=8)
    draw_robot_body(axes, robot.settings, poses[-1], palette.DANGER if owns[-1].outcome == "collision" else colour)
    above = poses[-1, 0], poses[-1, 1] + robot.settings.radius
    axes.text(*above, str(robot.number), ha="center", va="bottom", color=palette.INK, fontsize=8, zorder=8)


def _draw_robot(episode: Episode, axes: Axes, path: Floats, frames: list[Frame], shown: Frame) -> None:
    assert shown.robot and shown.belief and episode.scenario.robot
    axes.plot(*path.T, "o-", markevery=[0], color=palette.ROBOT, linewidth=2.2, label="robot", zorder=4)
    if episode.scenario.perception != "oracle":
        estimated = np.array([frame.belief.pose[:2] for frame in frames if frame.belief])
        axes.plot(*estimated.T, "--", color=palette.INK, linewidth=1, label="its estimate", zorder=5)
    pose, colour = shown.robot.pose, palette.DANGER if episode.simulation.outcome == "collision" else palette.ROBOT
    draw_robot_body(axes, episode.scenario.robot, pose, colour)
    if len(stops := episode.simulation.stops):
        axes.plot(*stops.T, "*", color=palette.INK, markersize=11, label="goal", zorder=8)
        radius = episode.scenario.robot.goal_radius
        axes.add_patch(Circle(tuple(stops[-1]), radius, fill=False, color=palette.INK, linewidth=0.7))

    people, forecast = shown.belief.people, shown.belief.forecast
    if len(people.ids):
        step = int(np.abs(forecast.times - _FORECAST_TIME).argmin())
        ahead = np.concatenate([people.positions[:, None], forecast.means[:, : step + 1]], axis=1)
        label = f"{forecast.times[step]:g} s forecast, 95%"
        axes.add_collection(LineCollection(list(ahead), color=palette.BELIEF, linewidth=1.3, label=label, zorder=7))
        near = np.hypot(*(people.positions - pose[:2]).T) < _ELLIPSE_RANGE
        draw_covariances(axes, forecast.means[near, step], forecast.covariances[near, step], palette.BELIEF)


def people_trails(frames: Sequence[Frame]) -> list[Floats]:
    trails: defaultdict[int, list[Floats]] = defaultdict(list)
    for frame in frames:
        for identity, position in zip(frame.people.ids.tolist(), frame.people.positions, strict=True):
            trails[identity].append(position)
    return [np.array(trail) for trail in trails.values()]


def draw_robot_body(axes: Axes, robot: RobotModel, pose: Floats, colour: str) -> None:
    if robot.footprint is None:
        draw_discs(axes, pose[None, :2], np.array([robot.radius]), colour)
    else:
        axes.fill(*to_world(pose, np.array(robot.footprint)).T, color=colour, zorder=6)
    axes.plot(*to_world(pose, np.array([[0, 0], [robot.radius, 0]])).T, color="white", linewidth=1.5, zorder=7)


def _nearest_person(frame: Frame) -> float:
    if frame.robot is None:
        return math.inf
    bodies = with_robots_as_people(frame).people
    gaps = np.hypot(*(bodies.positions - frame.robot.pose[:2]).T) - bodies.radii
    return float(gaps.min(initial=math.inf))


def draw_covariances(axes: Axes, centres: Floats, covariances: Floats, colour: str) -> None:
    major, minor, angle = ellipse_axes(covariances)
    style = {"facecolor": (colour, 0.06), "edgecolor": (colour, 0.5), "linewidth": 0.6}
    _draw_ellipses(axes, centres, 2 * major, 2 * minor, np.degrees(angle), **style)


def draw_discs(axes: Axes, centres: Floats, radii: Floats, colour: str) -> None:
    _draw_ellipses(axes, centres, 2 * radii, 2 * radii, 0 * radii, facecolor=colour, edgecolor="white", zorder=6)


def _draw_ellipses(axes: Axes, centres: Floats, widths: Floats, heights: Floats, angles: Floats, **style: Any) -> None:
    if len(centres):
        style |= {"units": "xy", "offsets": centres, "offset_transform": axes.transData}
        axes.add_collection(EllipseCollection(widths, heights, angles, **style))


def plot_tracking(beliefs: Sequence[Belief], odometry: Floats, truth: GroundTruth | None, title: str) -> Figure:
    """The estimates, over the ground truth if there is one."""
    path = np.array([belief.pose[:2] for belief in beliefs])
    people, landmarks = np.vstack([belief.people.positions for belief in beliefs]), beliefs[-1].landmarks.positions
    figure, axes = map_figure(World(), np.vstack([path, people, landmarks]), title)
    axes.plot(*odometry[:, :2].T, ":", color=palette.MUTED, linewidth=1, label="dead reckoning")
    if truth is not None:
        axes.plot(truth.people[..., 0], truth.people[..., 1], color=palette.PEOPLE, linewidth=0.7, alpha=0.35)
        axes.plot(*truth.poses[:, :2].T, color=palette.INK, linewidth=1, label="true robot", zorder=4)
    axes.plot(*people.T, ".", color=palette.PEOPLE, markersize=2.5, label="estimated people")
    axes.plot(*path.T, color=palette.ROBOT, linewidth=2, label="estimated robot")
    if len(landmarks):
        axes.plot(*landmarks.T, "^", color=palette.BELIEF, label="landmarks", zorder=5)
    add_legend(figure)
    return figure


def plot_forecasts(
    title: str, past: Floats, future: Floats, means: Floats, covariances: Floats, samples: Floats
) -> Figure:
    """Forecasts beside the true futures. Each array has one row per person."""
    figure, axes = map_figure(World(), np.concatenate([past, future, means], axis=1).reshape(-1, 2), title, margin=1.5)
    now = past[:, -1:]
    sample_paths = np.concatenate([now[:, None].repeat(samples.shape[1], axis=1), samples], axis=2)
    layers = (
        (sample_paths.reshape(-1, *sample_paths.shape[2:]), palette.SKY, 0.5, "samples"),
        (past, palette.INK, 1.5, "observed"),
        (np.concatenate([now, future], axis=1), palette.PEOPLE, 2, "what happened"),
        (np.concatenate([now, means], axis=1), palette.BELIEF, 2, "mean, and 95% at the end"),
    )
    for paths, colour, width, label in layers:
        axes.add_collection(LineCollection(list(paths), color=colour, linewidth=width, label=label))
    draw_covariances(axes, means[:, -1], covariances[:, -1], palette.BELIEF)
    axes.plot(*now[:, 0].T, "o", color=palette.INK, markersize=5)
    add_legend(figure)
    return figure
