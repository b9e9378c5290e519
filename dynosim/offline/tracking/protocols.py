"""Run the tracker on recorded data, causally or in the DynoSLAM paper's windows, with the metrics of its Table I."""

from dataclasses import dataclass
from functools import partial
from itertools import accumulate

import numpy as np

from dynosim.core import seeds
from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.errors import InputError
from dynosim.core.geometry import between, driven, from_polar, rotation
from dynosim.core.interpolation import resample
from dynosim.core.records import Belief, Command, Observation, People
from dynosim.core.robot import RobotModel
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import PriorContext
from dynosim.forecasting.registry import make_prior
from dynosim.formats.logs.sensor_log import GroundTruth
from dynosim.mind.mind import Mind
from dynosim.offline.tracking.inputs import TrackingSequence
from dynosim.planners.base import Planner
from dynosim.sim.briefing import mind_settings
from dynosim.sim.matching import match_to_truth
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.slam.tracking.tracker import Tracker
from dynosim.world.world import World

WINDOW = 20  # steps, as in the paper
_JOINT_PEOPLE = 16  # people solved jointly with the robot in a window; more than online, as there is no deadline
_SOLVE_EVERY = 7  # steps within a window, so that a learned prior has estimates to work from
PREDICTION_STEPS = 20  # steps ahead over which a forecast is scored

Scores = dict[str, float | None]


@dataclass(frozen=True, slots=True)
class TrackingResult:
    sequence: TrackingSequence
    beliefs: list[Belief]  # at each step, or at the end of each window
    scores: list[Scores]  # one, or one per window; none without truth
    failures: int


def track_causally(sequence: TrackingSequence, settings: Scenario) -> TrackingResult:
    """Run the robot's mind, without a goal, on each observation in turn."""
    tracker = _tracker_settings(sequence, settings, settings.tracker.window)
    config = mind_settings(settings).model_copy(update={"dt": sequence.dt, "tracker": tracker})
    robot = RobotModel(kinematics="holonomic" if sequence.holonomic else "unicycle")
    mind, truth = Mind(config, robot, sequence.start, floor_plan=World(), planner=Planner), sequence.truth
    beliefs = [mind.step(observation).belief for observation in sequence.observations]
    if truth is None:
        return TrackingResult(sequence, beliefs, [], mind.estimator.failures)
    people, predictions = np.full_like(truth.people, np.nan), []
    for step, belief in enumerate(beliefs):
        columns = _truth_columns(belief, truth, step)
        people[step, columns[columns >= 0]] = belief.people.positions[columns >= 0]
        predictions.append(_prediction_rmse(belief, columns, truth, step))
    scores = score(np.array([belief.pose for belief in beliefs]), people, truth)
    scores["prediction_rmse"] = _nanmean(np.array(predictions, float))
    scores |= _baseline_scores(sequence.observations, sequence.start, truth)
    return TrackingResult(sequence, beliefs, [scores], mind.estimator.failures)


def track_in_windows(
    sequence: TrackingSequence, truth: GroundTruth, settings: Scenario, stride: int = 1
) -> TrackingResult:
    """A window begins at every `stride`-th step, from the true pose, and is scored on its smoothed estimates."""
    if settings.perception != "slam":
        raise InputError("--windows scores the built-in tracker's window; leave it out to score your own estimator")
    beliefs, scores, failures = [], [], 0
    if settings.tracker.joint_people is None:
        settings = load_scenario(settings, {"tracker.joint_people": _JOINT_PEOPLE})
    # The tracker runs without the mind, because this protocol scores the whole smoothed window.
    config = _tracker_settings(sequence, settings, WINDOW)
    new_tracker = partial(
        Tracker, dt=sequence.dt, sensors=settings.sensors, settings=config, holonomic=sequence.holonomic
    )
    for first in range(0, len(truth.times) - WINDOW + 1, stride):
        steps, last = slice(first, first + WINDOW), first + WINDOW - 1
        context = PriorContext(sequence.dt, config, seeds.stream(0, "prior"), custom=settings.priors.custom)
        tracker = new_tracker(truth.poses[first], prior=make_prior(settings.prior, context))
        for step, observation in enumerate(sequence.observations[first:last], 1):
            (tracker.update if step % _SOLVE_EVERY == 0 else tracker.absorb)(observation)
        beliefs.append(belief := tracker.update(sequence.observations[last]))
        failures += tracker.failures
        if not tracker.failures:  # a restarted window has lost its first steps
            poses, paths = tracker.smoothed()
            columns, people = _truth_columns(belief, truth, last), np.full_like(truth.people[steps], np.nan)
            people[:, columns[columns >= 0]] = paths[columns >= 0].swapaxes(0, 1)
            window = score(poses, people, truth.during(steps))
            window["prediction_rmse"] = _prediction_rmse(belief, columns, truth, last)
            scores.append(
                window | _baseline_scores(sequence.observations[steps], truth.poses[first], truth.during(steps))
            )
    return TrackingResult(sequence, beliefs, scores, failures)


def mean_scores(scores: list[Scores]) -> Scores:
    return {
        name: _nanmean(np.array([entry[name] for entry in scores], float)) for name in (scores[0] if scores else ())
    }


def mean_over_windows(results: list[TrackingResult]) -> Scores:
    return mean_scores([scores for result in results for scores in result.scores])


def mean_over_episodes(results: list[TrackingResult]) -> Scores:
    """Each episode has the same weight, however many windows it has."""
    return mean_scores([mean_scores(result.scores) for result in results if result.scores])


def dead_reckoning(observations: list[Observation], start: Floats) -> Floats:
    motions = [observation.odometry or Command() for observation in observations[1:]]
    intervals = np.diff([observation.time for observation in observations])
    twists = (dt * np.array([m.v, m.lateral, m.omega]) for dt, m in zip(intervals, motions, strict=True))
    return np.array(list(accumulate(twists, driven, initial=start)))


def _tracker_settings(sequence: TrackingSequence, settings: Scenario, window: int) -> TrackerSettings:
    horizon = max(settings.tracker.horizon, min(PREDICTION_STEPS * sequence.dt, 20.0))
    return settings.tracker.model_copy(update={"window": window, "horizon": horizon})


def _truth_columns(belief: Belief, truth: GroundTruth, step: int) -> Ints:
    """Each track's column in the truth, or -1."""
    present = np.flatnonzero(truth.present[step])
    positions = truth.people[step, present]
    people = People(truth.ids[present], positions, positions, present * 0.0, present * 0.0, positions)
    return np.append(present, -1)[match_to_truth(belief.people, people)]


def _prediction_rmse(belief: Belief, columns: Ints, truth: GroundTruth, step: int) -> float | None:
    ahead = slice(step + 1, step + 1 + PREDICTION_STEPS)
    times, known = truth.times[ahead] - truth.times[step], columns >= 0
    if not len(times) or not known.any():
        return None
    means = resample(belief.forecast.means[known], belief.forecast.times, times, axis=1)
    return _rmse(means.swapaxes(0, 1) - truth.people[ahead][:, columns[known]])


def _baseline_scores(observations: list[Observation], start: Floats, truth: GroundTruth) -> Scores:
    """The errors of dead reckoning, and of raw detections placed from the dead-reckoned poses."""
    poses, people = dead_reckoning(observations, start), np.full_like(truth.people, np.nan)
    for step, observation in enumerate(observations):
        seen = observation.people
        columns = rows_of(seen.ids, truth.ids)
        people[step, columns[columns >= 0]] = from_polar(poses[step], seen.ranges, seen.bearings)[columns >= 0]
    baseline = score(poses, people, truth)
    return {
        "dead_reckoning_rmse": baseline["robot_rmse"],
        "dead_reckoning_ate": baseline["ate"],
        "raw_detection_rmse": baseline["people_rmse"],
    }


def score(poses: Floats, people: Floats, truth: GroundTruth) -> Scores:
    """`poses` are (T, 3). `people` are (T, N, 2), in the truth's columns, with NaN where there is no estimate."""
    estimated, true = poses[:, :2], truth.poses[:, :2]
    matrix, translation = rigid_alignment(estimated, true)
    estimated_steps, true_steps = (between(path[:-1], path[1:]) for path in (poses, truth.poses))
    estimated_nearest = _nearest_person_distance(estimated, people)
    true_nearest = _nearest_person_distance(true, np.where(np.isnan(people), np.nan, truth.people))
    return {
        "robot_rmse": _rmse(estimated - true),
        "people_rmse": _rmse(people - truth.people),
        "ate": _rmse(estimated @ matrix.T + translation - true),
        "rpe": _nanmean(np.hypot(*(estimated_steps - true_steps)[:, :2].T)),
        "sde": _nanmean(np.abs(estimated_nearest - true_nearest)),
        "people_aligned_rmse": _rmse(people @ matrix.T + translation - truth.people),
    }


def rigid_alignment(points: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """The rotation matrix and the translation that bring `points` closest to `targets`."""
    centred, centred_targets = ((p - p.mean(axis=0)) @ np.array([1, 1j]) for p in (points, targets))
    matrix = rotation(float(np.angle((centred_targets * centred.conj()).sum())))
    return matrix, targets.mean(axis=0) - matrix @ points.mean(axis=0)


def _rmse(errors: Floats) -> float | None:
    """Over the vectors along the last axis, ignoring those with NaN."""
    squared = _nanmean((errors**2).sum(axis=-1))
    return None if squared is None else float(np.sqrt(squared))


def _nanmean(values: Floats) -> float | None:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else None


def _nearest_person_distance(robot: Floats, people: Floats) -> Floats:
    return np.asarray(np.fmin.reduce(np.linalg.norm(people - robot[:, None], axis=2), axis=1, initial=np.nan))
