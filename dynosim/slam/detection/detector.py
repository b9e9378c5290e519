"""From a scan to detections of people, each with the evidence that the track table adds up."""

import numpy as np

from dynosim.core.arrays import Bools, Floats, Records, compiled
from dynosim.core.geometry import length, to_local, to_polar, to_world
from dynosim.core.records import NO_ID, Detections, Scan
from dynosim.slam.detection.candidates import LEAST_ODDS, Candidates, candidates_in
from dynosim.slam.detection.motion import WALKER, Motion, RecentSweeps
from dynosim.slam.detection.sweep import Sweep
from dynosim.world.world import World

# Log odds that are added to those of a thing's shape.
_DOUBT = -1.6  # one scan after another repeats the same mistake, so shape alone must be convincing
_MOVED = 6.0  # it is where there was nothing, and its track travels
_APPEARED = 1.5  # the same, but its track does not travel yet
_TRACKED = 1.0  # it is where a confirmed track is expected
_WALKED_HERE = 4.2  # it is where someone who has been seen to walk is expected, or came to rest
_WATCHED = 0.1  # enough to start a track, but not to confirm it
GLIMPSED = 0.02  # likewise, and not enough to keep its returns out of the map
_WATCHED_WITHIN, _NEW = 4.0, 0.55  # metres, and how still it may have been
_LEAST_EVIDENCE = -1.0  # anything less is not reported, so that no track can slip onto furniture

_HINDSIGHT = 0.6  # the weight of earlier views in the shape of a thing that is still
_NEAR_A_TRACK, _NEAR_A_REST = 0.45, 0.3  # metres
_UNDER_WAY, _RESTING_SPEED = 0.25, 0.3  # metres of travel; m/s
_LONGEST_HIDDEN = 30.0  # seconds for which the place of someone who stands is kept, unseen
_ON_THE_ROBOT = 0.3  # metres from its centre
_LEAST_SIGMA = 0.03
_CLEAR_SHAPE = 2.0  # log odds, from which a walker tells the lidar's height
_HEIGHT_MEMORY = 200  # detections
_OTHER_HEIGHT = 0.01  # the least chance left to the height that walkers speak against


class PeopleDetector:
    """Weighs shape, motion and the floor plan. It learns the lidar's height from what it sees walking."""

    def __init__(self, floor_plan: World) -> None:
        self._walls = floor_plan.walls
        self._recent = RecentSweeps()
        self._rests: Floats = np.empty((0, 3))  # x, y and the time last seen, of walkers who have stopped
        self._heights = np.full(2, 3.0)  # a fading count of walking legs, and of walking torsos

    def detect(self, time: float, scan: Scan | None, pose: Floats, tracks: Records) -> Detections:
        """`pose` is the robot's at the scan, and `tracks` are the track table's, predicted to `time`."""
        if scan is None:
            return Detections(sigmas=np.empty(0), evidence=np.empty(0))
        sweep = Sweep.of(scan, pose)
        leg_share = min(max(self._heights[0] / self._heights.sum(), _OTHER_HEIGHT), 1 - _OTHER_HEIGHT)
        found = candidates_in(sweep, self._walls, leg_share)
        beams, owners = found.samples(sweep)
        points, count = sweep.points(beams), len(found.odds)
        motion = self._recent.motion(time, sweep, points, owners, found.middles)
        evidence, walkers = self._weigh(found, motion, tracks)

        ranges, bearings = to_polar(pose, found.middles)
        # Whatever its shape, something near that has only just come into view may be about to walk into the robot.
        evidence = np.where((ranges < _WATCHED_WITHIN) & (motion.still < _NEW), evidence.clip(GLIMPSED), evidence)
        riding = np.bincount(owners, self._recent.rides_along(sweep, beams) - 0.5, count) >= 0
        kept = (evidence > _LEAST_EVIDENCE) & (ranges > _ON_THE_ROBOT) & ~riding
        walkers &= kept & (motion.still < 0.5)
        self._recent.remember(time, sweep, _per_beam(found, np.where(walkers, WALKER, found.odds), sweep), points)
        self._note_rests(time, sweep, found.middles[walkers], tracks["state"][tracks["walked"]])
        self._note_heights(found.legs[walkers & (motion.moved > 0.5) & (found.odds > _CLEAR_SHAPE)])
        sigmas = np.hypot(found.sigmas, _LEAST_SIGMA)
        return Detections(np.full(count, NO_ID), ranges, bearings, sigmas, evidence).select(kept)

    def follow(self, before: Floats, after: Floats) -> None:
        """The robot's estimate has jumped from one pose to the other, and what it remembers goes with it."""
        self._recent.follow(before, after)
        self._rests[:, :2] = to_world(after, to_local(before, self._rests[:, :2]))

    def _weigh(self, found: Candidates, motion: Motion, tracks: Records) -> tuple[Floats, Bools]:
        """Each candidate's evidence, and whether it is where someone known to walk should be."""
        states, doubt = tracks["state"], np.sqrt(tracks["covariance"][:, 0, 0] + tracks["covariance"][:, 1, 1])
        under_way = (np.hypot(*tracks["travel"].T) > _UNDER_WAY) & (np.hypot(*states[:, 2:].T) > _RESTING_SPEED)
        # Between slow scans a walker strays further from their prediction.
        reach = np.clip(doubt, _NEAR_A_REST, 2 * _NEAR_A_TRACK)
        travels = _nearest_to(states[under_way], found.middles, reach[under_way])
        tracked = _nearest_to(states[tracks["confirmed"]], found.middles, _NEAR_A_TRACK)
        walkers = _nearest_to(states[tracks["walked"]], found.middles, _NEAR_A_TRACK)
        walkers |= _nearest_to(self._rests, found.middles, _NEAR_A_REST)

        shape = found.odds + _HINDSIGHT * motion.still * (motion.odds - found.odds) + _DOUBT + _TRACKED * tracked
        evidence = shape + np.maximum(_MOVED * motion.moved, _WALKED_HERE * walkers * (1 - motion.still))
        # Furniture appears from nowhere too, when the scan's plane tilts. Until it travels, it is only worth watching.
        wary = np.minimum(evidence, np.maximum(shape + _APPEARED * motion.moved, _WATCHED))
        return np.where(travels | walkers, evidence, wary), walkers

    def _note_rests(self, time: float, sweep: Sweep, people: Floats, walkers: Records) -> None:
        """Keep the places where walkers stand, to know them again after they have been hidden for long."""
        resting = _nearest_to(walkers[np.hypot(*walkers[:, 2:].T) < _RESTING_SPEED], people, _NEAR_A_TRACK)
        places = people[resting | (_nearest_to(self._rests, people, _NEAR_A_REST) & ~_nearest_to(walkers, people, 1))]
        rests = self._rests[~_nearest_to(people, self._rests[:, :2], _NEAR_A_TRACK)]
        if len(rests):
            rests = rests[time - rests[:, 2] < np.where(sweep.shows(rests[:, :2], 0.3), 0, _LONGEST_HIDDEN)]
        self._rests = np.vstack([rests, np.column_stack([places, np.full(len(places), time)])])

    def _note_heights(self, legs: Bools) -> None:
        self._heights = self._heights * (1 - 1 / _HEIGHT_MEMORY) ** len(legs) + [legs.sum(), (~legs).sum()]


def _nearest_to(places: Floats, points: Floats, reach: float | Floats) -> Bools:
    """Whether each point is the nearest one to any of the places, and within reach of it."""
    return _nearest(np.ascontiguousarray(places), np.ascontiguousarray(points), reach + np.zeros(len(places)))


@compiled
def _nearest(places: Floats, points: Floats, reach: Floats) -> Bools:
    chosen = np.zeros(len(points), np.bool_)
    for place in range(len(places)):
        best, least = -1, reach[place]
        for row in range(len(points)):
            distance = length(places[place, 0] - points[row, 0], places[place, 1] - points[row, 1])
            if distance < least:
                best, least = row, distance
        if best >= 0:
            chosen[best] = True
    return chosen


def _per_beam(found: Candidates, odds: Floats, sweep: Sweep) -> Floats:
    beams = np.full(len(sweep.ranges), LEAST_ODDS)
    for (first, end), value in zip(found.pieces.tolist(), odds[found.owners].tolist(), strict=True):
        beams[first:end] = value
    return beams
