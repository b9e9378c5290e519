"""Detects people in a scan. Each detection has evidence, in log odds, which the tracker sums for each track."""

import numpy as np
from scipy.spatial.distance import cdist

from dynosim.core.arrays import Bools, Floats, Records
from dynosim.core.geometry import move_with, to_polar
from dynosim.core.records import NO_ID, Detections, Scan
from dynosim.slam.detection.classifier import Candidates, find_candidates
from dynosim.slam.detection.sweep import KNOWN_WALKER, MIN_LOG_ODDS, Motion, Sweep, SweepHistory
from dynosim.world.world import World

# Log odds that are added to the log odds of a candidate's shape.
_SHAPE_BIAS = -1.6  # successive scans repeat the same error, so a shape alone must be clear
_MOVED_BONUS = 6.0  # it is in space that was free, and its track is moving
_APPEARED_BONUS = 1.5  # it is in space that was free, but its track is not moving yet
_TRACKED_BONUS = 1.0  # it is at the predicted position of a confirmed track
_WALKER_BONUS = 4.2  # it is where a person who has been seen to walk is predicted, or stopped

_TENTATIVE_EVIDENCE = 0.1  # enough to start a track, but not to confirm it
SUSPECT_EVIDENCE = 0.02  # likewise, and not enough to mask its returns from the map
_MIN_EVIDENCE = -1.0  # less is not reported, so that a track cannot move onto furniture
_SUSPECT_RANGE = 4.0  # metres within which any new object is reported, since it could soon reach the robot
_SUSPECT_MAX_STATIC = 0.55  # an object with a lower `Motion.static` is new
_PAST_SHAPE_WEIGHT = 0.6  # of earlier views, in the log odds of a static object's shape
_TRACK_RADIUS = 0.45  # metres from a track within which a candidate is that person
_STOP_RADIUS = 0.3  # metres from the place where a person stopped, likewise
_MOVING_DISPLACEMENT = 0.25  # metres; a track that has moved less may be noise
_STANDING_SPEED = 0.3  # m/s; a slower track is standing
_STOP_TIMEOUT = 30.0  # seconds for which the occluded place of a standing person is kept
_MIN_RANGE = 0.3  # metres from the robot's centre; anything nearer is the robot
_MIN_SIGMA = 0.03  # metres; the floor on a detection's sigma
_CLEAR_SHAPE_LOG_ODDS = 2.0  # a walker with a clearer shape shows whether the lidar sees legs or torsos
_HEIGHT_MEMORY = 200  # detections over which that estimate is averaged
_MIN_HEIGHT_PROBABILITY = 0.01  # of legs and of torsos, so that a wrong estimate can recover


class PeopleDetector:
    """Combines shape, motion and the floor plan. It learns from walkers whether the lidar sees legs or torsos."""

    def __init__(self, floor_plan: World) -> None:
        self.glints: Floats = np.empty((0, 2))  # where in the world the last scan's people may be glass or a dark wall
        self._walls = floor_plan.walls
        self._history = SweepHistory()
        self._stops: Floats = np.empty((0, 3))  # x, y and the time last seen, of walkers who have stopped
        self._height_counts = np.full(2, 3.0)  # decaying counts of walking legs and of walking torsos

    def detect(self, time: float, scan: Scan | None, pose: Floats, tracks: Records) -> Detections:
        """`pose` is the robot's pose at the scan, and `tracks` are the track table's rows, predicted to `time`."""
        if scan is None:
            return Detections(sigmas=np.empty(0), evidence=np.empty(0))
        sweep, leg_share = Sweep.of(scan, pose), self._height_counts[0] / self._height_counts.sum()
        leg_probability = min(max(leg_share, _MIN_HEIGHT_PROBABILITY), 1 - _MIN_HEIGHT_PROBABILITY)
        found = find_candidates(sweep, self._walls, leg_probability)
        beams, owners = found.sample_beams(sweep)
        points, count = sweep.points(beams), len(found.log_odds)
        motion = self._history.motion(time, sweep, points, owners, found.centres)
        evidence, walkers = self._evidence(found, motion, tracks)
        self.glints = found.centres[motion.may_be_glass & (found.log_odds + _SHAPE_BIAS < 0)]

        ranges, bearings = to_polar(pose, found.centres)
        suspect = (ranges < _SUSPECT_RANGE) & (motion.static < _SUSPECT_MAX_STATIC)
        evidence = np.where(suspect, evidence.clip(SUSPECT_EVIDENCE), evidence)
        on_robot = np.bincount(owners, self._history.hits_robot(sweep, beams) - 0.5, count) >= 0
        kept = (evidence > _MIN_EVIDENCE) & (ranges > _MIN_RANGE) & ~on_robot
        walkers &= kept & (motion.static < 0.5)

        log_odds = np.where(walkers, KNOWN_WALKER, found.log_odds)
        beam_log_odds = np.full(len(sweep.ranges), MIN_LOG_ODDS)
        for (first, end), value in zip(found.segments.tolist(), log_odds[found.owners].tolist(), strict=True):
            beam_log_odds[first:end] = value
        self._history.add(time, sweep, beam_log_odds, points)
        self._update_stops(time, sweep, found.centres[walkers], tracks["state"][tracks["has_walked"]])
        legs = found.is_legs[walkers & (motion.moved > 0.5) & (found.log_odds > _CLEAR_SHAPE_LOG_ODDS)]
        self._height_counts = self._height_counts * (1 - 1 / _HEIGHT_MEMORY) ** len(legs) + [legs.sum(), (~legs).sum()]
        sigmas = np.hypot(found.sigmas, _MIN_SIGMA)
        return Detections(np.full(count, NO_ID), ranges, bearings, sigmas, evidence).select(kept)

    def apply_correction(self, before: Floats, after: Floats) -> None:
        """Move all stored positions with the robot, whose estimate has jumped from one pose to the other."""
        self._history.apply_correction(before, after)
        self._stops[:, :2] = move_with(before, after, self._stops[:, :2])

    def _evidence(self, found: Candidates, motion: Motion, tracks: Records) -> tuple[Floats, Bools]:
        """Each candidate's evidence, and whether the candidate is where a known walker is expected."""
        states, sigmas = tracks["state"], np.sqrt(tracks["covariance"][:, 0, 0] + tracks["covariance"][:, 1, 1])
        moving = np.hypot(*tracks["displacement"].T) > _MOVING_DISPLACEMENT
        moving &= np.hypot(*states[:, 2:].T) > _STANDING_SPEED
        # At a low scan rate, a walker gets further from their predicted position.
        radii = np.clip(sigmas, _STOP_RADIUS, 2 * _TRACK_RADIUS)
        on_moving_track = _is_nearest_to(states[moving], found.centres, radii[moving])
        tracked = _is_nearest_to(states[tracks["confirmed"]], found.centres, _TRACK_RADIUS)
        walkers = _is_nearest_to(states[tracks["has_walked"]], found.centres, _TRACK_RADIUS)
        walkers |= _is_nearest_to(self._stops, found.centres, _STOP_RADIUS)

        shape = found.log_odds + _PAST_SHAPE_WEIGHT * motion.static * (motion.log_odds - found.log_odds)
        shape = shape + _SHAPE_BIAS + _TRACKED_BONUS * tracked
        evidence = shape + np.maximum(_MOVED_BONUS * motion.moved, _WALKER_BONUS * walkers * (1 - motion.static))
        # Furniture also appears in free space when the scan plane tilts, so cap the evidence until the track moves.
        capped = np.minimum(evidence, np.maximum(shape + _APPEARED_BONUS * motion.moved, _TENTATIVE_EVIDENCE))
        return np.where(on_moving_track | walkers, evidence, capped), walkers

    def _update_stops(self, time: float, sweep: Sweep, people: Floats, walkers: Records) -> None:
        """Store the places where walkers stand, to recognise the walkers after a long occlusion."""
        standing = _is_nearest_to(walkers[np.hypot(*walkers[:, 2:].T) < _STANDING_SPEED], people, _TRACK_RADIUS)
        standing |= _is_nearest_to(self._stops, people, _STOP_RADIUS) & ~_is_nearest_to(walkers, people, 1)
        unseen = self._stops[~_is_nearest_to(people, self._stops[:, :2], _TRACK_RADIUS)]
        if len(unseen):
            unseen = unseen[time - unseen[:, 2] < np.where(sweep.is_visible(unseen[:, :2], 0.3), 0, _STOP_TIMEOUT)]
        self._stops = np.vstack([unseen, np.column_stack([people[standing], np.full(standing.sum(), time)])])


def _is_nearest_to(places: Floats, points: Floats, radius: float | Floats) -> Bools:
    """Whether each point is the nearest point to one of the places, and within `radius` of that place."""
    marked = np.zeros(len(points), bool)
    if len(places) and len(points):
        distances = cdist(places[:, :2], points)
        marked[distances.argmin(axis=1)[distances.min(axis=1) < radius]] = True
    return marked
