import numpy as np
import pytest

from dynosim import Command, Detections, Observation, Tracker, TrackerSettings
from dynosim.core.geometry import driven, to_polar

LANDMARKS = np.random.default_rng(0).uniform(-6, 6, (8, 2))


def drive(steps, scale=1.0, turn_scale=1.0, late=0, blind=range(0), slip=0.0, **settings):
    """The tracker and its position errors. The odometry is the command, which the robot follows `late` ticks later."""
    rng, pose, errors = np.random.default_rng(1), np.zeros(3), []
    commands = np.column_stack([rng.uniform(0.2, 0.8, 60), np.zeros(60), rng.uniform(-0.2, 0.8, 60)]).repeat(15, axis=0)
    tracker = Tracker(pose, prior="cvm", settings=TrackerSettings(**settings))
    for step in range(steps):
        if step > late:
            pose = driven(pose, 0.1 * commands[step - late] * [scale, 1, turn_scale] + [0, 0, slip * (step in blind)])
        ranges, bearings = to_polar(pose, LANDMARKS)
        seen = Detections(np.arange(8), ranges + rng.normal(0, 0.05, 8), bearings + rng.normal(0, 0.02, 8))
        odometry = Command(commands[step, 0], commands[step, 2])
        belief = tracker.update(Observation(step / 10, odometry, landmarks=seen.select(np.full(8, step not in blind))))
        errors.append(np.hypot(*(belief.pose - pose)[:2]))
    return tracker, np.array(errors)


def test_scale_and_lag_are_learned_and_reduce_the_drift_without_landmarks():
    wheels = {"scale": 0.92, "turn_scale": 1.1, "late": 3, "blind": range(500, 600)}
    tracker, errors = drive(600, **wheels)
    assert tracker._motion.calibration.errors == pytest.approx([-0.08, 0.1, 0, 0, 0.3], abs=0.035)
    assert errors[-1] < drive(600, **wheels, learn_odometry=False)[1][-1] / 3


def test_landmarks_reset_the_pose_after_an_unobserved_slip():
    errors = drive(160, blind=range(100, 150), slip=0.03)[1]
    assert errors[149] > 0.8 and errors[152:].max() < 0.15
