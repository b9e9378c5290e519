"""The layers of the map image: the truth, the robot's belief and plan, and the maps that the robot has learned."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dynosim.core.arrays import Floats, Ints, compiled
from dynosim.core.geometry import compose, from_polar, to_world
from dynosim.core.records import Belief
from dynosim.flow.lookup import Lookup
from dynosim.sensors.lidar import cast_beams
from dynosim.sim.matching import match_to_truth
from dynosim.viewer.drawing import palette
from dynosim.viewer.drawing.annotations import FlowArrows, door_leaves, flow_arrows, non_overlapping
from dynosim.viewer.drawing.canvas import Canvas, text_width
from dynosim.viewer.drawing.stage import MAX_FORECAST_SAMPLES, TRAIL_SECONDS, RenderState
from dynosim.world.objects import footprints, is_furniture
from dynosim.world.walls import Walls, line_is_clear
from dynosim.world.world import World

_RAYS = 360  # for the outline of the sensor's view; more is smoother and slower
_NO_WALLS = World().walls
_MAX_FORECASTS = 30  # the nearest people only, because more forecasts would hide the crowd
_ELLIPSE_TIMES = (0.5, 1.0)  # seconds ahead
_ELLIPSE_RANGE = 5.5  # metres from the robot at which ellipses have faded out, to reduce clutter
_ARROW_SPACING = 18  # pixels; closer flow arrows would be unreadable, and are merged
_HEADING_MARKER = np.array([[0.72, 0.0], [-0.4, 0.46], [-0.15, 0.0], [-0.4, -0.46]])  # in robot radii
_CROSS = np.array([[-1, -1], [1, 1], [-1, 1], [1, -1]]) * 2.5  # pixels, the marker of a detection


@dataclass(frozen=True, slots=True)
class Layer:
    key: str
    name: str
    swatch: Literal["box", "disc", "ring", "line", "dashes", "cross", "arrow", "tint"]
    colour: str
    frame_field: str  # the legend lists the layer only if this field of the frame is set
    z_order: int  # higher layers are drawn on top
    draw: Callable[[Canvas, RenderState], None]


def _draw_furniture(canvas: Canvas, state: RenderState) -> None:
    diamond = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * 6 / canvas.scale
    for landmark in state.stage.landmarks:
        canvas.polygon(landmark + diamond, palette.WALL)
    if (is_open := state.frame.doors_open) is not None:
        for leaves, kind in zip(door_leaves(state.stage.doors, is_open), state.stage.door_kinds, strict=True):
            canvas.lines(leaves, palette.DOORS[kind], min(max(0.08 * canvas.scale, 2.0), 5.0))
    if (objects := state.frame.objects) is None:
        return
    corners, large = footprints(objects), is_furniture(objects)
    for outline in corners[large]:
        canvas.polygon(outline, palette.WOOD)
    canvas.paths(corners[large][:, [0, 1, 2, 3, 0]], palette.WOOD_EDGE, 1.2)
    canvas.dots(objects.positions[~large, :2], 3.0, palette.WALL)


def _draw_sensor_view(canvas: Canvas, state: RenderState) -> None:
    if state.frame.robot is None:
        return
    stage = state.body
    pose = compose(state.extrapolate(state.frame.robot.pose), np.array(stage.sensor_mount))
    # A full circle uses fixed rays, because rays that turn with the robot make the outline flicker.
    is_full = stage.field_of_view > 6.28
    offsets = np.linspace(-0.5, 0.5, _RAYS) * stage.field_of_view
    bearings = np.linspace(0.0, math.tau, _RAYS) - pose[2] if is_full else offsets
    walls = _NO_WALLS if stage.sees_through_walls else state.occluding.walls
    ranges = cast_beams(walls, pose, bearings, stage.sensor_range, np.empty((0, 2)), np.empty(0))
    ends = from_polar(pose, np.minimum(ranges, stage.sensor_range), bearings)
    canvas.polygon(ends if is_full else np.vstack([pose[:2], ends]), palette.SKY, 0.09)


def _draw_trails(canvas: Canvas, state: RenderState) -> None:
    points = np.concatenate([state.trails.people(state.frame.people.ids, TRAIL_SECONDS), state.people[:, None]], axis=1)
    width = min(max(0.07 * canvas.scale, 1.0), 3.0)
    canvas.paths(points, palette.PEOPLE, width, np.linspace(0.05, 0.55, points.shape[1] - 1))
    for own in state.robot_states:
        assert own.frame.robot
        path = np.vstack([state.trails.robot(own.frame.number)[:-1], own.extrapolate(own.frame.robot.pose)[:2]])
        colour = palette.ROBOT if own.frame is state.frame else palette.OTHER_ROBOT
        canvas.paths(path, colour, 2.0, np.linspace(0.1, 0.45, len(path) - 1))


def _draw_people(canvas: Canvas, state: RenderState) -> None:
    centres, crowd = state.people, state.frame.people
    radii = np.maximum(crowd.radii, 1.5 / canvas.scale)
    canvas.discs(centres, radii, palette.PEOPLE)
    if len(radii) and radii.max() * canvas.scale >= 3.5:
        facing = np.column_stack([np.cos(crowd.headings), np.sin(crowd.headings)]) * radii[:, None]
        width = min(max(0.2 * radii.mean() * canvas.scale, 1.2), 3.0)
        canvas.lines(np.hstack([centres + 0.25 * facing, centres + 0.8 * facing]), palette.WHITE, width)


def _draw_robots(canvas: Canvas, state: RenderState) -> None:
    for own in state.robot_states:
        frame, is_chosen = own.frame, own.frame is state.frame
        assert frame.robot
        colour, goal_colour = (palette.ROBOT, palette.INK) if is_chosen else (palette.OTHER_ROBOT,) * 2
        if frame.goal is not None:
            canvas.discs(frame.goal, max(own.body.goal_radius, 7 / canvas.scale), goal_colour, outline=1.5)
            canvas.dots(frame.goal, 2.5, goal_colour)
        pose, radius = own.extrapolate(frame.robot.pose), max(frame.robot.radius, 5 / canvas.scale)
        if state.frame.other_robots:
            colour = palette.DANGER if frame.outcome == "collision" else colour
            canvas.text(
                str(frame.number), np.add(pose[:2], (0, radius + 9 / canvas.scale)), colour, 12, "center", bold=True
            )
        if (footprint := own.body.footprint) is None:
            canvas.discs(pose[:2], radius + 1.5 / canvas.scale, palette.WHITE)
            canvas.discs(pose[:2], radius, colour)
        else:
            canvas.polygon(to_world(pose, footprint), colour)
            radius = float(np.abs(footprint[:, 1]).max())
        canvas.polygon(to_world(pose, radius * _HEADING_MARKER), palette.WHITE)


def _draw_detections(canvas: Canvas, state: RenderState) -> None:
    observation, robot = state.frame.observation, state.frame.robot
    if observation is None or robot is None:
        return
    if (scan := observation.scan) is not None:
        canvas.dots(to_world(robot.pose, scan.points()[np.isfinite(scan.ranges)]), 1.5, palette.SKY)
    points = [
        from_polar(robot.pose, seen.ranges, seen.bearings) for seen in (observation.people, observation.landmarks)
    ]
    canvas.lines(np.vstack(points)[:, None] + _CROSS / canvas.scale, palette.INK, 1.1, 0.8)
    if observation.objects is not None:
        canvas.dots(to_world(robot.pose, observation.objects.positions[:, :2]), 1.5, palette.INK, 0.5)


def _draw_estimates(canvas: Canvas, state: RenderState) -> None:
    belief, robot = state.frame.belief, state.frame.robot
    if belief is None or robot is None:
        return
    tracks, rows = belief.people, match_to_truth(belief.people, state.frame.people)
    is_unseen = tracks.unseen > 0
    linked = is_unseen & (rows >= 0)  # a line joins each unseen track to the true person
    canvas.lines(np.hstack([state.estimates[linked], state.people[rows[linked]]]), palette.BELIEF, 1.0, 0.5)
    canvas.discs(state.estimates, tracks.radii + 1 / canvas.scale, palette.BELIEF, np.where(is_unseen, 0.45, 1.0), 1.6)
    pose, footprint = state.extrapolate(belief.pose), state.body.footprint
    if footprint is None:
        canvas.discs(pose[:2], robot.radius + 2.5 / canvas.scale, palette.BELIEF, outline=1.6)
    else:
        canvas.paths(to_world(pose, np.vstack([footprint, footprint[0]])), palette.BELIEF, 1.6)
    canvas.dots(belief.landmarks.positions, 8.0, palette.BELIEF, outline=1.4)


def _draw_ellipses(canvas: Canvas, state: RenderState) -> None:
    if (belief := state.frame.belief) is None:
        return
    canvas.ellipses(state.extrapolate(belief.pose)[:2], belief.pose_covariance[:2, :2], palette.ROBOT, 0.6, 1.0)
    rows, distances = _nearest_tracks(belief)
    opacity = np.clip((_ELLIPSE_RANGE - distances) / 2, 0.0, 1.0)
    rows, opacity = rows[opacity > 0], opacity[opacity > 0]
    canvas.ellipses(state.estimates[rows], belief.people.covariances[rows, :2, :2], palette.BELIEF, 0.25 * opacity)
    for time in _ELLIPSE_TIMES if len(belief.forecast.times) else ():
        step = int(np.abs(belief.forecast.times - time).argmin())
        centres = belief.forecast.means[rows, step] + state.elapsed * belief.people.velocities[rows]
        canvas.ellipses(centres, belief.forecast.covariances[rows, step], palette.BELIEF, 0.05 * opacity)
        canvas.ellipses(centres, belief.forecast.covariances[rows, step], palette.BELIEF, 0.35 * opacity, 1.0)


def _draw_forecasts(canvas: Canvas, state: RenderState) -> None:
    if (belief := state.frame.belief) is None or not len(belief.forecast.times):
        return
    rows, forecast = _nearest_tracks(belief)[0], belief.forecast
    starts, steps = state.estimates[rows, None], slice(1, None, max(len(forecast.times) // 10, 1))

    def draw(futures: Floats, width: float, first_opacity: float, last_opacity: float) -> None:
        """`futures` is (people, paths, steps, 2)."""
        paths = np.concatenate([np.broadcast_to(starts[:, None], (*futures.shape[:2], 1, 2)), futures], axis=2)
        paths = _clip_at_walls(paths.reshape(-1, *paths.shape[2:]).copy(), state.floor_plan.walls)
        canvas.paths(paths, palette.BELIEF, width, np.linspace(first_opacity, last_opacity, futures.shape[2]))

    if forecast.samples is not None:
        draw(forecast.samples[rows, :MAX_FORECAST_SAMPLES][:, :, forecast.times < 2.01][:, :, steps], 1.0, 0.25, 0.08)
    draw(forecast.means[rows, steps][:, None], 1.8, 0.9, 0.15)


def _draw_route(canvas: Canvas, state: RenderState) -> None:
    if state.frame.route is not None and state.frame.robot is not None:
        start = state.extrapolate(state.frame.belief.pose if state.frame.belief else state.frame.robot.pose)
        canvas.dashes(np.vstack([start[:2], state.frame.route]), palette.ROUTE, 2.0)


def _draw_plan(canvas: Canvas, state: RenderState) -> None:
    plan, belief = state.frame.plan, state.frame.belief
    if plan is not None and plan.path is not None and belief is not None:
        path = np.vstack([state.extrapolate(belief.pose)[:2], np.reshape(plan.path, (-1, 2))[1:]])
        colour = palette.ROBOT if plan.safe else palette.DANGER
        canvas.paths(path, colour, 3.2)
        canvas.dots(path[-1], 3.5, colour)


@compiled
def _clip_at_walls(paths: Floats, walls: Walls) -> Floats:
    """Set each path to NaN from the first wall that it crosses. Priors ignore walls, so some forecasts do."""
    for path in range(len(paths)):
        for step in range(1, paths.shape[1]):
            x, y = paths[path, step - 1, 0], paths[path, step - 1, 1]
            if not line_is_clear(walls, x, y, paths[path, step, 0], paths[path, step, 1], 0.0):
                paths[path, step:] = np.nan
                break
    return paths


def _nearest_tracks(belief: Belief) -> tuple[Ints, Floats]:
    distances = np.hypot(*(belief.people.positions - belief.pose[:2]).T)
    rows = np.argsort(distances)[:_MAX_FORECASTS]
    return rows, distances[rows]


class _FlowLayer:
    """Caches the arrows while the flow map and the zoom stay the same."""

    def __init__(self) -> None:
        self._cached: tuple[Lookup, float, FlowArrows] | None = None

    def __call__(self, canvas: Canvas, state: RenderState) -> None:
        if (flow := state.frame.flow) is None:
            return
        if self._cached is None or self._cached[0] is not flow or self._cached[1] != canvas.scale:
            self._cached = flow, canvas.scale, flow_arrows(flow, _ARROW_SPACING / canvas.scale)
        arrows = self._cached[2]
        canvas.arrows(arrows.centres, 0.7 * arrows.vectors, arrows.colours[:, :3], 1.5, 0.55 * arrows.colours[:, 3])


def _draw_obstacles(canvas: Canvas, state: RenderState) -> None:
    if state.frame.obstacles is not None:
        canvas.lines(state.frame.obstacles, palette.INK, min(max(0.08 * canvas.scale, 2.0), 4.0))


def _draw_scene_graph(canvas: Canvas, state: RenderState) -> None:
    if (scene := state.frame.scene) is None:
        return
    objects, large, opacity = scene.objects, is_furniture(scene.objects), 1.0 - 0.7 * scene.chances_moved
    canvas.paths(footprints(objects)[large][:, [0, 1, 2, 3, 0]], palette.OBJECT, 1.3, 0.75 * opacity[large, None])
    canvas.dots(objects.positions[~large, :2], 6.0, palette.OBJECT, opacity[~large], outline=1.6)
    names = [label + "?" * bool(moved) for label, moved in zip(objects.labels, scene.chances_moved > 0.5, strict=True)]
    sizes = np.array([(text_width(name, 11) + 4, 13) for name in names]).reshape(-1, 2) / canvas.scale
    centres = objects.positions[:, :2] + np.where(large, 0.0, 14 / canvas.scale)[:, None] * [0, 1]
    fitting = np.flatnonzero(~large | (sizes[:, 0] < objects.sizes[:, :2].max(axis=1) + 0.1))
    # Omit the label of furniture where it would cover a small object.
    offsets = np.abs(centres[fitting, None] - objects.positions[~large, :2])
    covered = np.all(offsets < sizes[fitting, None] * (0.6, 1.0), axis=2)
    fitting = fitting[~(large[fitting] & covered.any(axis=1))]
    for row in non_overlapping(centres, sizes, fitting[np.argsort(large[fitting], kind="stable")]):
        canvas.text(names[row], centres[row], palette.WALL if large[row] else palette.OBJECT, 11, "center")


# In the order of the legend.
LAYERS = (
    Layer("1", "floor plan", "box", palette.WALL, "people", 2, _draw_furniture),
    Layer("2", "people", "disc", palette.PEOPLE, "people", 10, _draw_people),
    Layer("3", "trails", "line", palette.PEOPLE, "people", 5, _draw_trails),
    Layer("4", "robot", "disc", palette.ROBOT, "robot", 13, _draw_robots),
    Layer("5", "sensor's view", "tint", palette.SKY, "robot", 0, _draw_sensor_view),
    Layer("6", "detections", "cross", palette.INK, "observation", 12, _draw_detections),
    Layer("7", "estimates", "ring", palette.BELIEF, "belief", 11, _draw_estimates),
    Layer("8", "95% ellipses", "tint", palette.BELIEF, "belief", 6, _draw_ellipses),
    Layer("9", "forecasts", "line", palette.BELIEF, "belief", 7, _draw_forecasts),
    Layer("0", "A* route", "dashes", palette.ROUTE, "route", 8, _draw_route),
    Layer("m", "local plan", "line", palette.ROBOT, "route", 9, _draw_plan),
    Layer("l", "lidar's map", "line", palette.INK, "obstacles", 3, _draw_obstacles),
    Layer("w", "flow", "arrow", palette.DANGER, "flow", 1, _FlowLayer()),
    Layer("g", "scene graph", "ring", palette.OBJECT, "scene", 4, _draw_scene_graph),
)
