"""The inputs of a trained model: histories, neighbours, walls and flow. Training and inference share this code.

Trained weights depend on every constant here, so a change needs a new model version.
"""

import math
from typing import NamedTuple

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints, compiled
from dynosim.core.geometry import length
from dynosim.core.interpolation import resample
from dynosim.flow.bending import turn_towards_flow
from dynosim.flow.lookup import Lookup, component_buffer
from dynosim.world.walls import Walls, cast_ray

MAX_SIGMAS = (1.0, 1.5)  # m and m/s: the limits of the position and velocity sigmas in `traits`
_MAX_NEIGHBOURS = 6  # per person, which keeps the network's cost linear in the number of people
_NEIGHBOUR_RADIUS = 6.0  # metres (DynoSLAM, equation 7)
_APPROACH_HORIZON = 2.0  # seconds within which the closest approach to a neighbour is sought
_DISTANCE_WEIGHT = 0.4  # of the present distance against the closest approach, in ranking neighbours
_HEADING_WINDOW = 0.4  # seconds of history that give a person's heading
_RAY_BEARINGS = np.radians([-135, -90, -65, -45, -30, -18, -8, 0, 8, 18, 30, 45, 65, 90, 135])  # densest ahead
_RAY_RANGE = 5.0  # metres
_FLOW_DISTANCES = np.array([0.0, 1.0, 2.0])  # metres ahead at which the flow map is read
SURROUNDINGS = len(_RAY_BEARINGS) + 2 * len(_FLOW_DISTANCES)  # features per person


class ModelInputs(NamedTuple):
    """The field names are the input names in the ONNX file."""

    history: np.ndarray  # (N, T, 2), relative to the present position; 0 where unknown
    known: np.ndarray  # (N, T), 1 or 0
    traits: np.ndarray  # (N, 3): 1 for the robot, position sigma, velocity sigma
    edges: np.ndarray  # (2, E): neighbour, then target. Everyone is their own neighbour too.
    offsets: np.ndarray  # (E, 2), from the target to the neighbour
    surroundings: np.ndarray  # (N, SURROUNDINGS): walls and flow, which a model of version 1 does not take


def model_inputs(
    past: Floats, traits: Floats, dt: float, scene_starts: Ints | None = None, around: Floats | None = None
) -> ModelInputs:
    """`past` (N, T, 2) has NaN where unknown. `scene_starts` are the first rows of independent scenes."""
    bounds = np.array([0, len(past)]) if scene_starts is None else np.append(scene_starts, len(past))
    history, known, edges, offsets = _relative_inputs(np.ascontiguousarray(past, float), float(dt), bounds)
    around = np.zeros((len(past), SURROUNDINGS)) if around is None else around
    return ModelInputs(history, known, traits.astype(np.float32), edges, offsets, around.astype(np.float32))


@compiled
def _relative_inputs(past: Floats, dt: float, bounds: Ints) -> tuple[np.ndarray, np.ndarray, Ints, np.ndarray]:
    count, steps, _ = past.shape
    history, known = np.zeros((count, steps, 2), np.float32), np.zeros((count, steps), np.float32)
    positions, velocities = np.empty((count, 2)), np.zeros((count, 2))
    for n, step, axis in np.ndindex(count, steps, 2):
        positions[n, axis], offset = past[n, -1, axis], past[n, step, axis] - past[n, -1, axis]
        if not math.isnan(offset):
            history[n, step, axis], known[n, step] = offset, 1
            if step == steps - 2:
                velocities[n, axis] = -offset / dt
    edges = _neighbour_edges(positions, velocities, bounds)
    offsets = np.empty((edges.shape[1], 2), np.float32)
    for edge, axis in np.ndindex(edges.shape[1], 2):
        offsets[edge, axis] = positions[edges[0, edge], axis] - positions[edges[1, edge], axis]
    return history, known, edges, offsets


@compiled
def _neighbour_edges(positions: Floats, velocities: Floats, bounds: Ints) -> Ints:
    """The edges to each person from themselves, and from the few others who are closest now or soon."""
    edges, count = np.empty((2, len(positions) * (_MAX_NEIGHBOURS + 1)), np.int64), 0
    for scene in range(len(bounds) - 1):
        first = bounds[scene]
        candidates, scores = np.empty(bounds[scene + 1] - first, np.int64), np.empty(bounds[scene + 1] - first)
        for target in range(first, bounds[scene + 1]):
            found = 0
            for other in range(first, bounds[scene + 1]):
                x, y = positions[other, 0] - positions[target, 0], positions[other, 1] - positions[target, 1]
                distance = length(x, y)
                if other != target and not distance < _NEIGHBOUR_RADIUS:
                    continue
                vx, vy = velocities[other, 0] - velocities[target, 0], velocities[other, 1] - velocities[target, 1]
                t = min(max(-(x * vx + y * vy) / (vx * vx + vy * vy + 1e-6), 0.0), _APPROACH_HORIZON)
                score = length(x + t * vx, y + t * vy) + _DISTANCE_WEIGHT * distance
                candidates[found], scores[found] = other, -1.0 if other == target else score
                found += 1
            for _ in range(min(_MAX_NEIGHBOURS + 1, found)):
                nearest = scores[:found].argmin()
                edges[0, count], edges[1, count], scores[nearest] = candidates[nearest], target, np.inf
                count += 1
    return edges[:, :count].copy()


def model_history(past: Floats, velocities: Floats, dt: float, times: Floats) -> Floats:
    """`past` (N, S, 2), whose positions are `dt` apart, at the model's `times`, which end at 0."""
    history = resample(past, dt * np.arange(1 - past.shape[1], 1), times, axis=1, outside=np.nan)
    if math.isnan(history[:, -2, 0].sum()):  # a new track has no history, but the tracker may know its velocity
        new = np.flatnonzero(np.isnan(history[: len(velocities), -2, 0]))
        history[new, -2] = history[new, -1] + times[-2] * velocities[new]
    return history


@compiled
def track_traits(covariances: Floats, count: int) -> Floats:
    """(count, 3) traits of the tracks with these (N, 4, 4) covariances. Any further row is the robot's."""
    traits = np.zeros((count, 3))
    for n in range(count):
        if n >= len(covariances):
            traits[n, 0] = 1.0
            continue
        for part, limit in enumerate(MAX_SIGMAS):
            x, y = 2 * part, 2 * part + 1
            traits[n, 1 + part] = min(math.sqrt((covariances[n, x, x] + covariances[n, y, y]) / 2), limit)
    return traits


def heading_steps(dt: float) -> int:
    """The number of history steps that give a person's heading."""
    return max(round(_HEADING_WINDOW / dt), 1)


def surroundings(past: Floats, dt: float, walls: Walls | None, flow: Lookup | None, mirror: float = 1.0) -> Floats:
    """(N, SURROUNDINGS) in each person's heading frame: wall proximity per ray, then flow turns and confidences.

    Features are zero where there is no wall or no flow map. With a `mirror` of -1, left and right are swapped.
    """
    features = np.zeros((len(past), SURROUNDINGS))
    if flow is None and (walls is None or not walls.rows):
        return features
    poses = _poses(np.ascontiguousarray(past), heading_steps(dt), 1e-4 * dt)
    if walls is not None and walls.rows:
        features[:, : len(_RAY_BEARINGS)] = _wall_features(walls, poses, _RAY_BEARINGS, float(mirror))
    if flow is not None:
        features[:, len(_RAY_BEARINGS) :] = _flow_features(flow, poses, mirror)
    return features


def masked_surroundings(features: Floats, mirrored: Bools, has_walls: Bools, has_flow: Bools) -> Floats:
    """A result of `surroundings` as it would be in a mirrored scene, or without either map."""
    rays, flow = np.split(features, [len(_RAY_BEARINGS)], axis=1)
    rays = np.where(mirrored[:, None], rays[:, ::-1], rays)
    flow = np.where(mirrored[:, None] & (np.arange(flow.shape[1]) % 2 == 0), -flow, flow)
    return np.column_stack([rays * has_walls[:, None], flow * has_flow[:, None]])


@compiled
def _poses(past: Floats, steps: int, epsilon: float) -> Floats:
    """Each person's position and heading. `epsilon` gives someone standing the heading 0, as in the network."""
    poses = np.empty((len(past), 3))
    for person in range(len(past)):
        first = max(past.shape[1] - 1 - steps, 0)
        while math.isnan(past[person, first, 0]):
            first += 1
        x, y = past[person, -1, 0], past[person, -1, 1]
        poses[person, 0], poses[person, 1] = x, y
        poses[person, 2] = math.atan2(y - past[person, first, 1], x - past[person, first, 0] + epsilon)
    return poses


@compiled
def _wall_features(walls: Walls, poses: Floats, bearings: Floats, mirror: float) -> Floats:
    features = np.empty((len(poses), len(bearings)))
    for person in range(len(poses)):
        for ray in range(len(bearings)):
            angle = poses[person, 2] + mirror * bearings[ray]
            distance = cast_ray(walls, poses[person, 0], poses[person, 1], math.cos(angle), math.sin(angle), _RAY_RANGE)
            features[person, ray] = 2 * max(1 - distance / _RAY_RANGE, 0.0) ** 2
    return features


@compiled
def _flow_features(flow: Lookup, poses: Floats, mirror: float) -> Floats:
    features, components = np.empty((len(poses), len(_FLOW_DISTANCES), 2)), component_buffer()
    for person in range(len(poses)):
        x, y, heading = poses[person, 0], poses[person, 1], poses[person, 2]
        for index, distance in enumerate(_FLOW_DISTANCES):
            dx, dy = distance * math.cos(heading), distance * math.sin(heading)
            turn, confidence = turn_towards_flow(flow, x + dx, y + dy, heading, components)
            features[person, index, 0], features[person, index, 1] = 3 * mirror * turn, confidence
    return features.reshape(len(poses), 2 * len(_FLOW_DISTANCES))
