"""Places, the navigation layer of a scene graph.

With a floor plan, places and doors are derived from its free space. Without one, places are added as the robot
drives, and follow corrections of the map. Flow cells can be bound to places, and then move with them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
import scipy

from dynosim.core.arrays import Floats, Ints
from dynosim.core.geometry import rotation
from dynosim.core.records import Belief, Correction
from dynosim.flow.cells import NO_PLACE
from dynosim.flow.flow_map import FlowMap
from dynosim.flow.learner import move_cells
from dynosim.scene.graph import SceneGraph, place_edges
from dynosim.scene.nodes import Door, Id, Place
from dynosim.world.grid import Grid, inside_polygon, rasterise
from dynosim.world.world import World

_RESOLUTION = 0.1  # metres per cell; several cells span the narrowest door
_MAX_CELLS = 1_000_000  # a larger building gets coarser cells, to bound time and memory
_MIN_CLEARANCE = 0.25  # metres from walls for a place or a door; about the radius of a small robot
_MAX_WALL_THICKNESS = 0.6  # metres by which rooms are grown, so that they touch in a doorway
_NO_ROOM = -1
_ANCHOR_COUNT = 3  # landmarks per place; two fix a rigid transform, and a third reduces its noise
_MIN_LANDMARK_SHIFT = 0.1  # metres that a landmark must move before places follow; less is treated as noise
_MERGE_FRACTION = 0.4  # of the spacing; places that a correction brings this close are duplicates


def derive_places(graph: SceneGraph, world: World, *, spacing: float = 1.0) -> None:
    """Fill in the graph's places and doors, over its rooms, or else within the walls' bounds.

    Args:
        graph: Its `places` and `doors` are replaced.
        world: The walls, which places keep clear of and edges do not cross.
        spacing: The minimum distance between two places, in metres.
    """
    outline = np.vstack([np.array(room.polygon) for room in graph.rooms] or [world.segments.reshape(-1, 2)])
    if not len(outline):
        return
    grid, centres = _clearance_grid(outline, world, spacing)
    rooms: Ints = np.full(len(centres), _NO_ROOM)
    for index, room in reversed(list(enumerate(graph.rooms))):
        rooms[inside_polygon(centres, np.array(room.polygon))] = index
    rooms = rooms.reshape(grid.clearance.shape)
    if graph.rooms and (rooms != _NO_ROOM).any():
        distances, nearest = scipy.ndimage.distance_transform_edt(rooms == _NO_ROOM, return_indices=True)
        rooms = np.where(distances * grid.resolution <= _MAX_WALL_THICKNESS, rooms[tuple(nearest)], _NO_ROOM)
    free = (grid.clearance >= _MIN_CLEARANCE) & ((rooms != _NO_ROOM) | (not graph.rooms))

    cells = _pick_cells(np.where(free, grid.clearance, 0.0), round(spacing / grid.resolution))
    points, chosen = grid.centres(cells).round(3), tuple(cells.T)
    room_ids = [None if room == _NO_ROOM else graph.rooms[room].id for room in rooms[chosen]]
    graph.places = [
        Place(id=row, position=points[row].tolist(), clearance=round(clearance, 3), room=room_ids[row])
        for row, clearance in enumerate(grid.clearance[chosen].tolist())
    ]
    for first, second in _find_edges(points, world, 2 * spacing):
        graph.places[first].neighbours.append(second)
    graph.doors = _find_doors(graph, grid, np.where(free, rooms, _NO_ROOM))


def walking_distances(graph: SceneGraph, start: Floats, ends: Floats) -> Floats:
    """Shortest distances along the edges between places, or straight-line distances where there is no path."""
    direct = np.hypot(*(ends - start).T)
    if not graph.places:
        return direct
    points, edges = place_edges(graph)
    lengths = np.hypot(*(points[edges[:, 0]] - points[edges[:, 1]]).T)
    adjacency = scipy.sparse.coo_array((lengths, tuple(edges.T)), shape=(len(points),) * 2)
    nearest = scipy.spatial.KDTree(points).query(np.vstack([start, ends]))[1]
    along = scipy.sparse.csgraph.dijkstra(adjacency, directed=False, indices=nearest[0])[nearest[1:]]
    return np.where(np.isfinite(along), np.maximum(along, direct), direct)


def _clearance_grid(outline: Floats, world: World, reach: float) -> tuple[Grid, Floats]:
    low, size = outline.min(axis=0), np.ptp(outline, axis=0)
    resolution = max(_RESOLUTION, math.sqrt(size.prod() / _MAX_CELLS), size.max() / _MAX_CELLS)
    columns, rows = np.ceil(size / resolution).astype(int) + 1
    centres = np.ascontiguousarray(low + np.indices((rows, columns))[::-1].reshape(2, -1).T * resolution)
    solid, origin = world.is_solid(centres).reshape(rows, columns), np.append(low - resolution / 2, 0.0)
    return rasterise(world.segments, solid, resolution, origin, reach), centres


def _pick_cells(clearance: Floats, spacing: int) -> Ints:
    """Greedily pick the cells of greatest clearance, at least `spacing` cells apart."""
    spacing = max(spacing, 1)
    taken = np.pad(clearance == 0, spacing)
    disc = np.hypot(*(np.indices((2 * spacing + 1,) * 2) - spacing)) < spacing
    chosen = []
    for cell in np.argsort(-clearance, axis=None, kind="stable")[: np.count_nonzero(clearance)].tolist():
        row, column = divmod(cell, clearance.shape[1])
        if not taken[row + spacing, column + spacing]:
            taken[row : row + len(disc), column : column + len(disc)] |= disc
            chosen.append((row, column))
    return np.array(chosen, np.int64).reshape(-1, 2)


def _find_edges(points: Floats, world: World, reach: float) -> list[tuple[int, int]]:
    """The edges of a Gabriel graph over the places, among pairs within `reach` that have a clear line of sight."""
    pairs = scipy.spatial.KDTree(points).query_pairs(reach) if len(points) else ()
    lengths: list[dict[int, float]] = [{} for _ in points]
    for first, second in pairs:
        if world.line_is_clear(points[first], points[second], _MIN_CLEARANCE / 2):
            lengths[first][second] = lengths[second][first] = math.dist(points[first], points[second])
    return [
        (first, second)
        for first, near in enumerate(lengths)
        for second, direct in sorted(near.items())
        if first < second
        and not any(leg**2 + lengths[second].get(via, math.inf) ** 2 < direct**2 + 1e-6 for via, leg in near.items())
    ]


def _find_doors(graph: SceneGraph, grid: Grid, rooms: Ints) -> list[Door]:
    """A door is a connected region of free space in which two rooms touch."""
    beside = scipy.ndimage.maximum_filter(rooms, 3)
    touching = (rooms != _NO_ROOM) & (beside > rooms)
    doors = []
    for first, second in np.unique(np.column_stack([rooms[touching], beside[touching]]), axis=0).tolist():
        regions, count = scipy.ndimage.label(touching & (rooms == first) & (beside == second), np.ones((3, 3)))
        for region in range(1, count + 1):
            centre = grid.centres(np.argwhere(regions == region)).mean(axis=0).round(3).tolist()
            doors.append(Door(rooms=(graph.rooms[first].id, graph.rooms[second].id), position=centre))
    return doors


@dataclass(slots=True)
class _Anchor:
    landmarks: Ints  # rows of the belief's landmarks, which are only ever appended to
    landmark_positions: Floats  # when the place had the pose below
    position: Floats
    heading: float
    created_at: float  # seconds


class AnchoredPlaces:
    """Places for a robot without a floor plan.

    The tracker keeps its landmarks but not its old poses. So each place is anchored to the nearest landmarks, and
    moves rigidly with them. A lidar mapper does keep its poses, and then each place follows the pose that created it.
    """

    def __init__(self, graph: SceneGraph, spacing: float) -> None:
        self._graph, self._spacing = graph, spacing
        self._anchors: dict[Id, _Anchor] = {}
        self._landmarks: Floats = np.empty((0, 2))
        taken = {place.id for place in graph.places}
        self._ids = (identity for identity in count() if identity not in taken)

    def add_places(self, points: Floats, belief: Belief) -> None:
        """Add a place at each of these points of free space that has no place nearby."""
        landmarks = belief.landmarks.positions
        nearest = np.argsort(np.hypot(*(landmarks - belief.pose[:2]).T), kind="stable")[:_ANCHOR_COUNT]
        known = _poses(self._graph.places)[:, :2]
        for point in points:
            distances = np.hypot(*(known - point).T)
            if distances.min(initial=math.inf) > 0.75 * self._spacing:
                place = Place(id=next(self._ids), position=point.tolist())
                near = np.flatnonzero(distances < 1.5 * self._spacing)
                place.neighbours = [self._graph.places[index].id for index in near]
                self._graph.places.append(place)
                self._anchors[place.id] = _Anchor(nearest, landmarks[nearest], point.copy(), 0.0, belief.time)
                known = np.vstack([known, point])

    def close_loop(self, correction: Correction, belief: Belief) -> None:
        """Move the places with the mapper's poses, and anchor them again to the corrected landmarks."""
        places, self._landmarks = self._anchored_places(), belief.landmarks.positions.copy()
        times = np.array([self._anchors[place.id].created_at for place in places])
        points, angles = correction.apply(_poses(places)[:, :2], times)
        for place, point, angle in zip(places, points, angles.tolist(), strict=True):
            place.position, place.heading = (float(point[0]), float(point[1])), place.heading + angle
            anchor = self._anchors[place.id]
            anchor.position, anchor.heading = point, place.heading
            anchor.landmark_positions = self._landmarks[anchor.landmarks]
        self._drop_duplicates()

    def follow_landmarks(self, belief: Belief) -> Correction | None:
        """If the tracker has moved its landmarks, move the places with them and return that correction."""
        now, known = belief.landmarks.positions, len(self._landmarks)
        if not np.any(np.hypot(*(now[:known] - self._landmarks).T) > _MIN_LANDMARK_SHIFT):
            self._landmarks = np.vstack([self._landmarks, now[known:]])
            return None
        places, self._landmarks = self._anchored_places(), now.copy()
        before = _poses(places)
        for place in places:
            if len((anchor := self._anchors[place.id]).landmarks):
                old, new = anchor.landmark_positions.mean(axis=0), now[anchor.landmarks].mean(axis=0)
                (xx, xy), (yx, yy) = (anchor.landmark_positions - old).T @ (now[anchor.landmarks] - new)
                angle = math.atan2(xy - yx, xx + yy)
                x, y = (new + rotation(angle) @ (anchor.position - old)).tolist()
                place.position, place.heading = (x, y), anchor.heading + angle
        self._drop_duplicates()
        return Correction(before, _poses(places)) if places else None

    def _anchored_places(self) -> list[Place]:
        """Places that were loaded with the graph are already in the map frame, and never move."""
        return [place for place in self._graph.places if place.id in self._anchors]

    def _drop_duplicates(self) -> None:
        places = self._graph.places
        pairs = scipy.spatial.KDTree(_poses(places)[:, :2]).query_pairs(_MERGE_FRACTION * self._spacing)
        dropped = {places[newer].id for _, newer in pairs}
        self._graph.places = [place for place in places if place.id not in dropped]
        for place in self._graph.places if dropped else ():
            place.neighbours = [other for other in place.neighbours if other not in dropped]


def _poses(places: Sequence[Place]) -> Floats:
    return np.array([(*place.position, place.heading) for place in places]).reshape(-1, 3)


class FlowBinder:
    """Binds a flow map's cells to places, so that the cells follow when a pose graph moves the places.

    Call `bind` when poses have been stable, and `follow` whenever places may have moved or been removed. Rheos
    (figure 2) pools a place's cells into one model. Here each cell keeps its own, so binding changes no density.

    Args:
        flow: The map, which is changed in place.
        reach: Metres from a place within which a cell binds to it.
        learned_only: Do not bind cells that were loaded with the map, which are already in the map frame.
    """

    def __init__(self, flow: FlowMap, *, reach: float = 1.5, learned_only: bool = False) -> None:
        self._flow, self._reach, self._learned_only = flow, reach, learned_only
        self._numbers: dict[Id, int] = {}
        self._poses = np.empty((0, 3))  # each place's pose when its cells last moved, by place number
        self.follow([])  # the map may be bound to the places of another graph

    def bind(self, places: Sequence[Place]) -> None:
        """Bind each unbound cell to the nearest of `places`, if that place is within reach."""
        self._move_cells(places)
        table = self._flow.cells.table
        free = np.flatnonzero((table["place"] == NO_PLACE) & ~(self._learned_only & np.isnan(table["first_seen"])))
        if len(free) and places:
            distances, nearest = scipy.spatial.KDTree([place.position for place in places]).query(table["centre"][free])
            numbers = np.array([self._numbers[place.id] for place in places])
            table["place"][free] = np.where(distances <= self._reach, numbers[nearest], NO_PLACE)

    def follow(self, places: Sequence[Place]) -> None:
        """Move cells with their places' `position` and `heading`. Cells of a place that is not listed are unbound."""
        owners = self._flow.cells.table["place"]
        owners[~np.isin(owners, [self._numbers.get(place.id, NO_PLACE) for place in places])] = NO_PLACE
        self._move_cells(places)

    def _move_cells(self, places: Sequence[Place]) -> None:
        numbers = [self._numbers.setdefault(place.id, len(self._numbers)) for place in places]
        table, poses = self._flow.cells.table, np.pad(self._poses, [(0, len(self._numbers) - len(self._poses)), (0, 0)])
        poses[numbers] = _poses(places)
        rows = np.flatnonzero(table["place"] != NO_PLACE)
        before, after, self._poses = self._poses[table["place"][rows]], poses[table["place"][rows]], poses
        angles = after[:, 2] - before[:, 2]
        offsets = ((table["centre"][rows] - before[:, :2]) @ [1, 1j]) * np.exp(1j * angles)
        move_cells(self._flow, rows, after[:, :2] + np.column_stack([offsets.real, offsets.imag]), angles)
