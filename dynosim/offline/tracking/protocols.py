"""The tracker without the simulator: causally, or in the windows of the DynoSLAM paper."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dynosim.core import seeds
from dynosim.core.arrays import Floats, Ints, rows_of
from dynosim.core.errors import InputError
from dynosim.core.geometry import driven, from_polar
from dynosim.core.interpolation import resample
from dynosim.core.records import Belief, Command, Observation, People
from dynosim.core.robot import RobotModel
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import PriorContext
from dynosim.forecasting.registry import make_prior
from dynosim.formats.logs.readings import Truth
from dynosim.mind.mind import Mind
from dynosim.offline.tracking.inputs import Sequence
from dynosim.offline.tracking.metrics import PREDICTION_STEPS, Estimates, mean, rmse, score
from dynosim.planners.base import Planner
from dynosim.sim.briefing import mind_settings
from dynosim.sim.results import match_to_truth
from dynosim.sim.scenarios.loading import load_scenario
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.slam.tracking.tracker import Tracker
from dynosim.world.world import World

WINDOW = 20
_JOINT_PEOPLE = 16  # in a window: more than in the loop, since no tick is waiting
_SOLVE_EVERY = 7  # steps within a window, so that a learned prior has estimates to work from

Scores = dict[str, float | None]


@dataclass(frozen=True, slots=True)
class Tracked:
    sequence: Sequence
    beliefs: list[Belief]  # at each step, or at the end of each window
    scores: list[Scores]  # one, or one per window; none without truth
    failures: int


def track_causally(sequence: Sequence, settings: Scenario) -> Tracked:
    """The robot's whole mind, with nowhere to go, takes each observation in turn."""
    own = mind_settings(settings).model_copy(
        update={"dt": sequence.dt, "tracker": _tracker_settings(sequence, settings, settings.tracker.window)}
    )
    robot = RobotModel(kinematics="holonomic" if sequence.holonomic else "unicycle")
    mind, truth = Mind(own, robot, sequence.start, floor_plan=World(), planner=Planner), sequence.truth
    beliefs = [mind.step(observation).belief for observation in sequence.observations]
    if truth is None:
        return Tracked(sequence, beliefs, [], mind.estimator.failures)
    people, predictions = np.full_like(truth.people, np.nan), []
    for step, belief in enumerate(beliefs):
        columns = _columns(belief, truth, step)
        people[step, columns[columns >= 0]] = belief.people.positions[columns >= 0]
        predictions.append(_prediction_rmse(belief, columns, truth, step))
    scores = score(Estimates(np.array([belief.pose for belief in beliefs]), people), truth)
    scores["prediction_rmse"] = mean(np.array(predictions, float))
    return Tracked(
        sequence,
        beliefs,
        [scores | _baselines(sequence.observations, sequence.start, truth)],
        mind.estimator.failures,
    )


def track_in_windows(sequence: Sequence, truth: Truth, settings: Scenario, stride: int = 1) -> Tracked:
    """A window begins at every `stride`-th step, from the true pose, and is scored with hindsight."""
    if settings.perception != "slam":
        raise InputError("--windows scores the built-in tracker's window; leave it out to score your own estimator")
    beliefs, scores, failures = [], [], 0
    if "joint_people" not in settings.tracker.model_fields_set:
        settings = load_scenario(settings, {"tracker.joint_people": _JOINT_PEOPLE})
    for first in range(0, len(truth.times) - WINDOW + 1, stride):
        steps, last = slice(first, first + WINDOW), first + WINDOW - 1
        tracker = _window_tracker(sequence, settings, truth.poses[first])
        for step, observation in enumerate(sequence.observations[first:last], 1):
            (tracker.update if step % _SOLVE_EVERY == 0 else tracker.absorb)(observation)
        beliefs.append(belief := tracker.update(sequence.observations[last]))
        failures += tracker.failures
        if not tracker.failures:  # a restarted window has lost its first steps
            poses, paths = tracker.smoothed()
            columns, people = _columns(belief, truth, last), np.full_like(truth.people[steps], np.nan)
            people[:, columns[columns >= 0]] = paths[columns >= 0].swapaxes(0, 1)
            window = score(Estimates(poses, people), truth.during(steps))
            window["prediction_rmse"] = _prediction_rmse(belief, columns, truth, last)
            scores.append(window | _baselines(sequence.observations[steps], truth.poses[first], truth.during(steps)))
    return Tracked(sequence, beliefs, scores, failures)


def averaged(scores: list[Scores]) -> Scores:
    return {name: mean(np.array([entry[name] for entry in scores], float)) for name in (scores[0] if scores else ())}


def over_windows(results: list[Tracked]) -> Scores:
    return averaged([scores for result in results for scores in result.scores])


def over_episodes(results: list[Tracked]) -> Scores:
    """Long episodes supply most windows; here each counts once."""
    return averaged([averaged(result.scores) for result in results if result.scores])


def dead_reckoning(observations: list[Observation], start: Floats) -> Iterator[Floats]:
    pose, before = start, observations[0].time
    for observation in observations:
        motion = observation.odometry or Command()
        pose = driven(pose, (observation.time - before) * np.array([motion.v, motion.lateral, motion.omega]))
        before = observation.time
        yield pose


def _tracker_settings(sequence: Sequence, settings: Scenario, window: int) -> TrackerSettings:
    horizon = max(settings.tracker.horizon, min(PREDICTION_STEPS * sequence.dt, 20.0))
    return settings.tracker.model_copy(update={"window": window, "horizon": horizon})


def _window_tracker(sequence: Sequence, settings: Scenario, start: Floats) -> Tracker:
    """The mind's own tracker, asked directly, since this protocol scores its whole window."""
    own = _tracker_settings(sequence, settings, WINDOW)
    context = PriorContext(sequence.dt, own, seeds.stream(0, "prior"), custom=settings.priors.custom)
    prior = make_prior(settings.prior, context)
    return Tracker(
        start, prior=prior, dt=sequence.dt, sensors=settings.sensors, settings=own, holonomic=sequence.holonomic
    )


def _columns(belief: Belief, truth: Truth, step: int) -> Ints:
    """Each track's column in the truth, or -1."""
    here = np.flatnonzero(truth.present[step])
    positions = truth.people[step, here]
    people = People(truth.ids[here], positions, positions, here * 0.0, here * 0.0, positions)
    return np.append(here, -1)[match_to_truth(belief.people, people)]


def _prediction_rmse(belief: Belief, columns: Ints, truth: Truth, step: int) -> float | None:
    ahead = slice(step + 1, step + 1 + PREDICTION_STEPS)
    times, known = truth.times[ahead] - truth.times[step], columns >= 0
    if not len(times) or not known.any():
        return None
    means = resample(belief.forecast.means[known], belief.forecast.times, times, axis=1)
    return rmse(means.swapaxes(0, 1) - truth.people[ahead][:, columns[known]])


def _baselines(observations: list[Observation], start: Floats, truth: Truth) -> Scores:
    """What the graph must beat: odometry alone, and each detection placed from that."""
    poses, people = np.array(list(dead_reckoning(observations, start))), np.full_like(truth.people, np.nan)
    for step, observation in enumerate(observations):
        seen = observation.people
        columns = rows_of(seen.ids, truth.ids)
        people[step, columns[columns >= 0]] = from_polar(poses[step], seen.ranges, seen.bearings)[columns >= 0]
    plain = score(Estimates(poses, people), truth)
    return {
        "dead_reckoning_rmse": plain["robot_rmse"],
        "dead_reckoning_ate": plain["ate"],
        "raw_detection_rmse": plain["people_rmse"],
    }
