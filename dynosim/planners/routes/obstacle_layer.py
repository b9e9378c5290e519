"""Keeps the lidar returns that are neither known walls nor people, like the obstacle layer of Nav2's costmaps."""

import math

import numpy as np
from pydantic import Field

from dynosim.core.arrays import Floats
from dynosim.core.geometry import from_polar, to_world, wrap_all
from dynosim.core.records import Belief, Detections, Scan
from dynosim.core.settings import Settings
from dynosim.planners.people import are_walking, with_walking_suspects
from dynosim.planners.routes import marks
from dynosim.world.sensor_settings import SensorSettings
from dynosim.world.world import World

_PUBLISH_PERIOD = 0.3  # s between new worlds, unless an obstacle has appeared close by
_MARKS_PER_SECOND = 10_000  # building a world takes time per mark, so with many marks it is done less often
_BODY_MARGIN = 0.12  # m around a person, within which a return is theirs
_STRIDE_TIME = 0.2  # s; times a walker's speed, it widens that margin for the swinging legs
_CLEARING_RADIUS = 2.5  # m; `clear_distant` keeps the marks within it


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
        self._is_first_scan = True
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

    def clear_distant(self, position: Floats) -> None:
        """For when no route is left. Marks that may have been people are cleared first, and the others next time."""
        far = np.hypot(*(self._marks[:, :2] - position).T) > _CLEARING_RADIUS
        suspect = far & (self._marks[:, marks.CONFIRMED] > 0) & (self._marks[:, marks.OVERLAPPED] > 0)
        self._marks, self._changed = self._marks[~(suspect if suspect.any() else far)], True

    def _integrate(self, scan: Scan, belief: Belief, detections: Detections, known: World) -> int:
        lidar = np.append(to_world(belief.pose, np.array(scan.origin, float)), belief.pose[2])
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
            self._is_first_scan and known.is_open,
        )
        self._is_first_scan = False
        return status

    def _bodies(self, belief: Belief, detections: Detections) -> Floats:
        """Rows of x, y, the radius within which a return is theirs, and the radius that a walker shows to be free."""
        people = belief.people
        speeds, sigmas = (
            np.hypot(*people.velocities.T),
            np.sqrt(people.covariances[:, 0, 0] + people.covariances[:, 1, 1]),
        )
        widths = people.radii + _BODY_MARGIN + _STRIDE_TIME * speeds + np.minimum(sigmas, 0.2)
        free_radii = np.where(are_walking(people) & (people.unseen == 0), 0.6 * people.radii, 0.0)
        tracked = np.column_stack([people.positions, widths, free_radii])
        if not len(detections.ids):
            return tracked
        # A person who has just been detected has no track yet.
        ranges = np.asarray(detections.ranges, float)
        widths = (
            people.radii.max(initial=0.3)
            + _BODY_MARGIN
            + 2 * np.maximum(self._noise.range, self._noise.bearing * ranges)
        )
        points = from_polar(belief.pose, ranges, np.asarray(detections.bearings, float))
        return np.vstack([tracked, np.column_stack([points, widths, np.zeros(len(points))])])
