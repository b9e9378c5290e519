"""What a sensor can see from a pose. Used on the true state by the simulator, and on estimates by the tracker."""

import math

import numpy as np

from dynosim.core.arrays import Bools, Floats, compiled
from dynosim.core.geometry import length, ray_to_disc, wrap
from dynosim.world.sensor_settings import ObjectSensorSettings, SensorSettings
from dynosim.world.walls import Walls, cast_ray


def in_view(
    sensors: SensorSettings, walls: Walls, pose: Floats, targets: Floats, bodies: Floats, radii: Floats
) -> Bools:
    """Whether each target's centre is in range, in the field of view and not occluded."""
    occluders = bodies if sensors.occlusion == "all" else bodies[:0]
    walls_occlude = sensors.occlusion != "none"
    return _in_view(walls, pose, targets, sensors.range, sensors.field_of_view, walls_occlude, occluders, radii)


def objects_in_view(
    sensor: ObjectSensorSettings,
    walls: Walls,
    pose: Floats,
    positions: Floats,
    sizes: Floats,
    bodies: Floats,
    radii: Floats,
    margin: float = 0.0,
) -> Bools:
    """Which objects are visible past walls, people and tall furniture, with `margin` metres of clearance."""
    targets = np.ascontiguousarray(positions[:, :2])
    tall = (sizes[:, 2] > sensor.height) & (positions[:, 2] - sizes[:, 2] / 2 < sensor.height)
    occluders = np.vstack([bodies, targets[tall]])
    widths = np.concatenate([radii, sizes[tall, :2].min(axis=1) / 2]) + margin
    fov = sensor.field_of_view - (2 * margin if sensor.field_of_view < 6.28 else 0.0)
    seen = np.ones(len(targets), bool)
    for shift in [(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)] if margin else [(0, 0)]:
        viewpoint = pose + margin * np.array([*shift, 0.0])
        seen &= _in_view(walls, viewpoint, targets, sensor.range - margin, fov, True, occluders, widths)
    return seen


@compiled
def _in_view(
    walls: Walls, pose: Floats, targets: Floats, reach: float, fov: float, occludes: bool, bodies: Floats, radii: Floats
) -> Bools:
    seen = np.zeros(len(targets), np.bool_)
    for target in range(len(targets)):
        dx, dy = targets[target, 0] - pose[0], targets[target, 1] - pose[1]
        distance = max(length(dx, dy), 1e-9)
        if distance > reach or abs(wrap(math.atan2(dy, dx) - pose[2])) > fov / 2:
            continue
        dx, dy = dx / distance, dy / distance
        # The ray stops 1 cm short, so that a landmark on a wall stays visible.
        seen[target] = not occludes or math.isinf(cast_ray(walls, pose[0], pose[1], dx, dy, distance - 0.01))
        for body in range(len(bodies)):
            x, y = bodies[body, 0], bodies[body, 1]
            is_target = x == targets[target, 0] and y == targets[target, 1]
            if not is_target and ray_to_disc(pose[0], pose[1], dx, dy, x, y, radii[body]) < distance:
                seen[target] = False
    return seen
