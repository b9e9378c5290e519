"""What the lidar sees and nothing explains, kept as obstacles, like the layer of that name in Nav2's costmaps."""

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

_PUBLISH_EVERY = 0.3  # seconds between new worlds, unless something has turned up close by
_MARKS_A_SECOND = 10_000  # a new world costs time for each mark, so in a large building they come less often
_BODY_MARGIN = 0.12  # metres round a person, within which a return is theirs
_STRIDE = 0.2  # seconds of a walker's speed that widen that margin
_KEPT_WHEN_BOXED_IN = 2.5  # metres


class ObstacleSettings(Settings):
    enabled: bool = True
    range: float = Field(8.0, gt=0, le=30)  # returns from further away neither mark nor clear


class ObstacleLayer:
    """A return that is neither a known wall nor a person leaves a mark. Later scans confirm it, or see through it."""

    def __init__(self, settings: ObstacleSettings, sensors: SensorSettings) -> None:
        self._settings, self._noise = settings, sensors.noise
        # Beyond the people detector's range, there is no telling a walker from a crate.
        self._range = min(settings.range, max(sensors.range, marks.NEAR))
        self._marks: Floats = np.empty((0, marks.COLUMNS))
        self._published, self._changed = -math.inf, False
        self._is_first_scan = True
        self._world: World | None = None

    def update(self, belief: Belief, detections: Detections, known: World) -> World:
        """The `known` world with the obstacles in it. It stays the same object for as long as they do."""
        news = marks.NO_NEWS
        if belief.correction is not None and len(self._marks):
            self._marks[:, :2] = belief.correction.apply(self._marks[:, :2], self._marks[:, marks.SEEN_AT])[0]
            news = marks.URGENT
        if belief.scan is not None and len(belief.scan.ranges) > 1 and self._settings.enabled:
            news = max(news, self._take(belief.scan, belief, detections, known))
        self._changed |= news != marks.NO_NEWS
        pause = max(_PUBLISH_EVERY, len(self._marks) / _MARKS_A_SECOND)
        is_due = news == marks.URGENT or (self._changed and belief.time >= self._published + pause - 1e-6)
        if self._world is None or self._world.known is not known or is_due:
            self._world = known.with_obstacles(marks.as_segments(self._marks))
            self._published, self._changed = belief.time, False
        return self._world

    def forget(self, position: Floats) -> None:
        """For a robot that finds no way: what it remembers may have gone since. The doubtful go first."""
        far = np.hypot(*(self._marks[:, :2] - position).T) > _KEPT_WHEN_BOXED_IN
        doubtful = far & (self._marks[:, marks.SOLID] > 0) & (self._marks[:, marks.TRODDEN] > 0)
        self._marks, self._changed = self._marks[~(doubtful if doubtful.any() else far)], True

    def _take(self, scan: Scan, belief: Belief, detections: Detections, known: World) -> int:
        lidar = np.append(to_world(belief.pose, np.array(scan.origin, float)), belief.pose[2])
        bearings = wrap_all(np.asarray(scan.bearings, float))
        order, doubt = np.argsort(bearings, kind="stable"), belief.pose_covariance
        # While the robot maps, its doubt is that of the whole map, which the marks round it share.
        shift = 0.0 if known.is_open else min(2 * math.sqrt(max(doubt[0, 0], doubt[1, 1], 0.0)), 0.15)
        turn = 0.005 + (0.0 if known.is_open else min(2 * math.sqrt(max(doubt[2, 2], 0.0)), 0.03))
        self._marks, news = marks.update(
            self._marks,
            float(belief.time),
            lidar,
            bearings[order],
            np.asarray(scan.ranges, float)[order],
            min(self._range, scan.reach),
            known.walls,
            self._bodies(with_walking_suspects(belief), detections),
            0.04 + 3 * self._noise.lidar + shift,
            turn,
            self._is_first_scan and known.is_open,
        )
        self._is_first_scan = False
        return news

    def _bodies(self, belief: Belief, detections: Detections) -> Floats:
        """Rows of x, y, the radius within which a return is theirs, and the radius that they show to be free."""
        people = belief.people
        speeds, doubts = (
            np.hypot(*people.velocities.T),
            np.sqrt(people.covariances[:, 0, 0] + people.covariances[:, 1, 1]),
        )
        widths = people.radii + _BODY_MARGIN + _STRIDE * speeds + np.minimum(doubts, 0.2)
        trodden = np.where(are_walking(people) & (people.unseen == 0), 0.6 * people.radii, 0.0)
        tracked = np.column_stack([people.positions, widths, trodden])
        if not len(detections.ids):
            return tracked
        # Someone just detected is no track yet.
        ranges = np.asarray(detections.ranges, float)
        widths = (
            people.radii.max(initial=0.3)
            + _BODY_MARGIN
            + 2 * np.maximum(self._noise.range, self._noise.bearing * ranges)
        )
        points = from_polar(belief.pose, ranges, np.asarray(detections.bearings, float))
        return np.vstack([tracked, np.column_stack([points, widths, np.zeros(len(points))])])
