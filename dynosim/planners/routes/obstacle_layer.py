"""Keeps the lidar returns that are neither known walls nor people, like the obstacle layer of Nav2's costmaps."""

import math

import numpy as np
import scipy
from pydantic import Field

from dynosim.core.arrays import Bools, Floats
from dynosim.core.geometry import from_polar, to_world, wrap, wrap_all
from dynosim.core.records import Belief, Detections, Scan
from dynosim.core.settings import Settings
from dynosim.planners.people import are_walking, with_walking_suspects
from dynosim.planners.routes import marks
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.walls import cast_ray
from dynosim.world.world import World

_PUBLISH_PERIOD = 0.3  # s between new worlds, unless an obstacle has appeared close by
_MARKS_PER_SECOND = 10_000  # building a world takes time per mark, so with many marks it is done less often
_BODY_MARGIN = 0.12  # m around a person, within which a return is theirs
_STRIDE_TIME = 0.2  # s; times a walker's speed, it widens that margin for the swinging legs
_CLEARING_RADIUS = 2.5  # m; `clear_blocking` keeps the marks within it
_VANISHED_SCANS = 10  # in a row without a return from a mark; more than random dropouts give
_OPENED_SCANS = 30  # the same for a part of a wall, where a mistake is worse
_SAME_VIEW = 0.2  # m or rad that the lidar may move, and still count as standing
_VANISHED_PERIOD = 0.5  # s between checks for obstacles that have vanished
_MIN_LIDAR_RANGE = 0.2  # m; some lidars report what is nearer as no return
_SURFACE_GAP = 0.5  # m; marks that are closer belong to one obstacle
_MAX_MOVABLE_SIZE = 2.5  # m; a larger obstacle that stops giving returns is a wall of glass, or behind a filter


class ObstacleSettings(Settings):
    enabled: bool = True
    range: float = Field(8.0, gt=0, le=30)  # returns from further away neither mark nor clear


class ObstacleLayer:
    """Each such return leaves a mark, which later scans confirm or clear."""

    def __init__(self, settings: ObstacleSettings, sensors: SensorSettings) -> None:
        self._settings, self._noise = settings, sensors.noise
        # Beyond the people detector's range, people would be marked as obstacles.
        self._range = min(settings.range, max(sensors.range, marks.NEAR))
        self._marks: Floats = np.empty((0, marks.COLUMNS))
        self._published, self._changed = -math.inf, False
        self._viewpoint: Floats = np.array([math.inf, math.inf, 0.0])
        self._moved_at = -math.inf
        self._reach, self._checked_at = sensors.lidar.range, -math.inf
        self._world: World | None = None

    def update(self, belief: Belief, detections: Detections, known: World) -> World:
        """The `known` world with the obstacles in it. It is the same object until they change."""
        status = marks.UNCHANGED
        if belief.correction is not None and len(self._marks):
            self._marks[:, :2] = belief.correction.apply(self._marks[:, :2], self._marks[:, marks.SEEN_AT])[0]
            status = marks.URGENT
        if belief.scan is not None and len(belief.scan.ranges) > 1 and self._settings.enabled:
            status = max(status, self._integrate(belief.scan, belief, detections, known))
        self._changed |= status != marks.UNCHANGED
        pause = max(_PUBLISH_PERIOD, len(self._marks) / _MARKS_PER_SECOND)
        is_due = status == marks.URGENT or (self._changed and belief.time >= self._published + pause - 1e-6)
        if self._world is None or self._world.known is not known or is_due:
            self._world = known.with_obstacles(marks.as_segments(self._marks))
            self._published, self._changed = belief.time, False
        return self._world

    def clear_blocking(self, position: Floats) -> None:
        """For when no route is left: clear the distant marks, first those that may have been people.

        Marks that stopped giving returns while the robot stood still go too. Its viewpoint cannot be the cause, as it
        is with glass or a filter, so they are a door that has opened onto open ground.
        """
        far = np.hypot(*(self._marks[:, :2] - position).T) > _CLEARING_RADIUS
        suspect = far & (self._marks[:, marks.CONFIRMED] > 0) & (self._marks[:, marks.OVERLAPPED] > 0)
        opened = (self._marks[:, marks.MISSES] >= _OPENED_SCANS) & (self._marks[:, marks.SEEN_AT] > self._moved_at + 1)
        self._marks, self._changed = self._marks[~(opened | (suspect if suspect.any() else far))], True

    def _integrate(self, scan: Scan, belief: Belief, detections: Detections, known: World) -> int:
        lidar = np.append(to_world(belief.pose, np.array(scan.origin, float)), belief.pose[2])
        if max(math.dist(lidar[:2], self._viewpoint[:2]), abs(wrap(lidar[2] - self._viewpoint[2]))) > _SAME_VIEW:
            self._viewpoint, self._moved_at = lidar, belief.time
        bearings = wrap_all(np.asarray(scan.bearings, float))
        order, covariance = np.argsort(bearings, kind="stable"), belief.pose_covariance
        # While the robot maps, its covariance is that of the whole map, and nearby marks share that error.
        shift = 0.0 if known.is_open else min(2 * math.sqrt(max(covariance[0, 0], covariance[1, 1], 0.0)), 0.15)
        angle_tolerance = 0.005 + (0.0 if known.is_open else min(2 * math.sqrt(max(covariance[2, 2], 0.0)), 0.03))
        self._marks, status = marks.update(
            self._marks,
            float(belief.time),
            lidar,
            bearings[order],
            np.asarray(scan.ranges, float)[order],
            min(self._range, scan.reach),
            known.walls,
            self._bodies(with_walking_suspects(belief), detections),
            0.04 + 3 * self._noise.lidar + shift,
            angle_tolerance,
            self._checked_at == -math.inf and known.is_open,  # the first scan, without a floor plan
        )
        if belief.time >= self._checked_at + _VANISHED_PERIOD - 1e-6:
            self._checked_at, reach = belief.time, scan.reach if math.isfinite(scan.reach) else self._reach
            if (vanished := self._vanished(lidar, reach, known)).any():
                self._marks, status = self._marks[~vanished], max(status, marks.CHANGED)
        return status

    def _vanished(self, lidar: Floats, reach: float, known: World) -> Bools:
        """The marks of obstacles that have been taken away from open ground, where the beams now have no return.

        No return can also mean glass, black cloth or a filter. So it clears only a small obstacle that has stopped
        giving returns as a whole, and only if nothing is known behind it that the beams should have hit.
        """
        points, missing = self._marks[:, :2], self._marks[:, marks.MISSES] >= _VANISHED_SCANS
        if not missing.any():
            return missing
        tree = scipy.spatial.KDTree(points)
        labels = scipy.sparse.csgraph.connected_components(tree.sparse_distance_matrix(tree, _SURFACE_GAP))[1]
        has_returns = self._marks[:, marks.SEEN_AT] > self._checked_at - _VANISHED_PERIOD
        has_returns |= np.hypot(*(points - lidar[:2]).T) < _MIN_LIDAR_RANGE
        vanished = np.zeros(len(points), bool)
        for obstacle in (labels == label for label in np.unique(labels[missing])):
            if has_returns[obstacle].any() or math.hypot(*np.ptp(points[obstacle], axis=0)) > _MAX_MOVABLE_SIZE:
                continue
            others = known.with_obstacles(marks.as_segments(self._marks[~obstacle])).walls
            offsets = points[obstacle & missing] - lidar[:2]
            directions = (offsets / np.hypot(*offsets.T)[:, None]).tolist()
            if np.mean([cast_ray(others, lidar[0], lidar[1], dx, dy, reach) > reach for dx, dy in directions]) > 0.5:
                vanished |= obstacle
        return vanished

    def _bodies(self, belief: Belief, detections: Detections) -> Floats:
        """Rows of x, y, the radius within which a return is theirs, and the radius that a walker shows to be free."""
        people = belief.people
        speeds = np.hypot(*people.velocities.T)
        sigmas = np.sqrt(people.covariances[:, 0, 0] + people.covariances[:, 1, 1])
        widths = people.radii + _BODY_MARGIN + _STRIDE_TIME * speeds + np.minimum(sigmas, 0.2)
        free_radii = np.where(are_walking(people) & (people.unseen == 0), 0.6 * people.radii, 0.0)
        tracked = np.column_stack([people.positions, widths, free_radii])
        if not len(detections.ids):
            return tracked
        # A person who has just been detected has no track yet.
        ranges = np.asarray(detections.ranges, float)
        sigmas = np.maximum(self._noise.range, self._noise.bearing * ranges)
        widths = people.radii.max(initial=0.3) + _BODY_MARGIN + 2 * sigmas
        points = from_polar(belief.pose, ranges, np.asarray(detections.bearings, float))
        return np.vstack([tracked, np.column_stack([points, widths, np.zeros(len(points))])])
