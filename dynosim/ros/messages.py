"""Poses, paths, maps, tracks and flow, as the fields of standard messages."""

import math
from itertools import pairwise

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.records import Belief, OccupancyMap
from dynosim.flow.lookup import Lookup
from dynosim.flow.mixtures.gaussians import HEADING, HH, HS, SPEED, SS, WEIGHT
from dynosim.formats.logs.ros.message_fields import Fields, pose_fields

FLOW_FIELDS = ("x", "y", "z", "heading", "speed", "weight", "var_heading", "covariance", "var_speed", "trust")
# Values of visualization_msgs/Marker's `type` and `action`, and of sensor_msgs/PointField's `datatype`.
_CYLINDER = 3
_LINE_STRIP = 4
_LINE_LIST = 5
_DELETE_ALL = 3
_FLOAT32 = 7
_PLANAR = np.ix_([0, 1, 5], [0, 1, 5])  # the x, y and yaw entries of a 6 × 6 pose covariance
_MAX_ARROWS = 1000  # limits the message's size, and the time to build it


def pose_with_covariance(header: Fields, pose: Floats, covariance: Floats) -> Fields:
    full = np.zeros((6, 6))
    full[_PLANAR] = covariance
    return {"header": header, "pose": {"pose": pose_fields(pose), "covariance": full.ravel()}}


def path(header: Fields, points: Floats, spacing: float = math.inf) -> Fields:
    """A Path through `points`, each pose facing the next, and none further from it than `spacing`."""
    poses = []
    for start, end in pairwise(points):
        heading = math.atan2(end[1] - start[1], end[0] - start[0])
        steps = np.linspace(start, end, max(math.ceil(math.dist(start, end) / spacing), 1), endpoint=False)
        poses += [np.append(point, heading) for point in steps]
    poses += [np.append(points[-1], poses[-1][2])] if poses else []
    return {"header": header, "poses": [{"header": header, "pose": pose_fields(pose)} for pose in poses]}


def occupancy_grid(header: Fields, occupancy: OccupancyMap) -> Fields:
    cells = np.where(occupancy.blocked, np.int8(100), np.int8(0))
    if occupancy.unknown is not None:
        cells[occupancy.unknown] = -1
    height, width = cells.shape
    info = {"resolution": occupancy.resolution, "width": width, "height": height, "map_load_time": header["stamp"]}
    return {"header": header, "info": info | {"origin": pose_fields(occupancy.origin)}, "data": cells.ravel()}


def pose_array(header: Fields, positions: Floats, velocities: Floats) -> Fields:
    poses = np.column_stack([positions, np.arctan2(velocities[:, 1], velocities[:, 0])])
    return {"header": header, "poses": [pose_fields(pose) for pose in poses]}


def tracked_people(header: Fields, belief: Belief) -> Fields:
    """A MarkerArray with a cylinder and a forecast line for each track, under the track's id."""
    people, markers = belief.people, [{"header": header, "action": _DELETE_ALL}]
    stride = max(len(belief.forecast.times) // 5, 1)
    for row, identity in enumerate(people.ids.tolist()):
        common = {"header": header, "id": identity % 2**31, "color": {"g": 0.45, "b": 0.7, "a": 0.8}}
        position, width = people.positions[row], 2 * float(people.radii[row])
        body = {"pose": pose_fields(np.append(position, 0), 0.85), "scale": {"x": width, "y": width, "z": 1.7}}
        ahead = np.vstack([position, belief.forecast.means[row, ::-stride][::-1]])
        markers.append(common | {"ns": "people", "type": _CYLINDER} | body)
        markers.append(common | {"ns": "forecasts", "type": _LINE_STRIP} | _lines(ahead, 0.05))
    return {"markers": markers}


def flow_components(flow: Lookup) -> Floats:
    """A row for each Gaussian of each cell, in the columns of `FLOW_FIELDS`."""
    cells, parts = np.nonzero(flow.mixtures[..., WEIGHT] > 0)
    gaussians = flow.mixtures[cells, parts][:, [HEADING, SPEED, WEIGHT, HH, HS, SS]]
    return np.column_stack([flow.centres[cells], np.zeros(len(cells)), gaussians, flow.trusts[cells]])


def flow_cloud(header: Fields, components: Floats) -> Fields:
    """A PointCloud2."""
    step = 4 * len(FLOW_FIELDS)
    return {
        "header": header,
        "height": 1,
        "width": len(components),
        "fields": [{"name": n, "offset": 4 * i, "datatype": _FLOAT32, "count": 1} for i, n in enumerate(FLOW_FIELDS)],
        "point_step": step,
        "row_step": step * len(components),
        "data": np.frombuffer(components.astype("<f4").tobytes(), np.uint8),
        "is_dense": True,
    }


def flow_arrows(header: Fields, components: Floats, cell: float) -> Fields:
    """A MarkerArray with the strongest components, as one list of lines: RViz is slow with many markers."""
    strengths = components[:, FLOW_FIELDS.index("weight")] * components[:, FLOW_FIELDS.index("trust")]
    x, y, _, heading, _, weight = components[np.argsort(-strengths, kind="stable")[:_MAX_ARROWS], :6].T
    shafts = 0.8 * cell * np.sqrt(weight) * np.exp(1j * heading)
    ends = (x + 1j * y)[:, None] + shafts[:, None] * np.array([-0.5, 0.5, 0.5, 0.2 + 0.15j, 0.5, 0.2 - 0.15j])
    arrows = {"header": header, "ns": "flow", "type": _LINE_LIST, "color": {"g": 0.62, "b": 0.45, "a": 1.0}}
    return {"markers": [arrows | _lines(np.column_stack([ends.real.ravel(), ends.imag.ravel()]), 0.03)]}


def _lines(points: Floats, width: float) -> Fields:
    vertices = [{"x": x, "y": y} for x, y in points.tolist()]
    return {"pose": {"orientation": {"w": 1.0}}, "scale": {"x": width}, "points": vertices}
