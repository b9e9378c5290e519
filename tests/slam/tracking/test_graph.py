import gtsam
import numpy as np
import pytest

from dynosim.core.geometry import point_jacobians
from dynosim.slam.tracking import graph
from dynosim.slam.tracking.window import SlidingWindow

COVARIANCE = np.array([[0.3, 0.1], [0.1, 0.2]])


def values_of(*items):
    values = gtsam.Values()
    for key, item in enumerate(items):
        values.insert(key, item)
    return values


@pytest.mark.parametrize("carry", [0.0, 1.0])
def test_the_kinematic_factor_is_the_papers_equation(carry):
    a, b, c, drift = np.random.default_rng(0).normal(size=(4, 2))
    blocks, targets = graph.kinematic_terms(np.array([carry]), drift[None], COVARIANCE[None], 0.1, 0.2)
    residual = (c - b) / 0.1 - carry * (b - a) / 0.2 - drift
    error = graph.kinematic_factor([0, 1, 2], blocks[0], targets[0]).error(values_of(a, b, c))
    assert error == pytest.approx(0.5 * residual @ np.linalg.solve(COVARIANCE, residual))


def test_point_jacobians_match_a_numerical_jacobian():
    pose, local = np.array([1.0, -2.0, 0.7]), np.array([3.0, 0.5])

    def point(pose):
        return gtsam.Pose2(*pose).transformFrom(local)

    numerical = np.column_stack([(point(pose + step) - point(pose - step)) / 2e-6 for step in 1e-6 * np.eye(3)])
    np.testing.assert_allclose(point_jacobians(pose, point(pose)[None])[0], numerical, atol=1e-6)


def test_the_relative_prior_does_not_constrain_the_robots_pose():
    pose, points = gtsam.Pose2(1, -2, 0.7), [np.array([4.0, 1.0]), np.array([4.1, 1.1])]
    factor = graph.relative_prior_factor([0, 1, 2], values_of(pose, *points), 0.01 * np.eye(4))
    shift = gtsam.Pose2(0.002, -0.001, 0.001)
    assert factor.error(values_of(shift.compose(pose), *map(shift.transformFrom, points))) < 1e-8
    assert factor.error(values_of(shift.compose(pose), *points)) > 1e-4


def test_marginalising_gives_what_the_whole_graph_gives():
    rng, window, whole = np.random.default_rng(1), SlidingWindow(), gtsam.NonlinearFactorGraph()
    guesses, noise = gtsam.Values(), graph.detection_noise(0.05, 0.02, huber=1e6)
    poses, positions = [], []

    def add(factor, oldest):
        window.add_factor(factor, oldest)
        whole.push_back(factor)

    for step in range(25):
        pose, person = np.array([0.1 * step, 0, 0]), np.array([3.0, 2 - 0.1 * step])
        if len(window) == 4:
            window.marginalise_oldest()
        poses.append(window.add_pose(pose))
        positions.append(window.add_position(person))
        guesses.insert(poses[-1], gtsam.Pose2(*pose))
        guesses.insert(positions[-1], person)
        if step:
            add(
                graph.odometry_factor(*poses[-2:], rng.normal([0.1, 0, 0], 0.005), np.full(3, 0.005)),
                poses[-2],
            )
        else:
            add(graph.pose_information_factor(poses[0], pose, 1e6 * np.eye(3), np.zeros(3)), poses[0])
        if step > 1:
            blocks, targets = graph.kinematic_terms(np.ones(1), np.zeros((1, 2)), 0.02 * np.eye(2)[None], 0.1, 0.1)
            add(graph.kinematic_factor(positions[-3:], blocks[0], targets[0]), positions[-3])
        dx, dy = person - pose[:2]
        distance, bearing = rng.normal([np.hypot(dx, dy), np.arctan2(dy, dx)], [0.05, 0.02])
        add(gtsam.BearingRangeFactor2D(poses[-1], positions[-1], gtsam.Rot2(bearing), distance, noise), poses[-1])
        covariance = window.optimise(positions[-1:])

    batch = gtsam.LevenbergMarquardtOptimizer(whole, guesses).optimize()
    marginals = gtsam.Marginals(whole, batch)
    assert window.values.size() == 8
    np.testing.assert_allclose(window.points(np.array(positions[-1:]))[0], batch.atPoint2(positions[-1]), atol=2e-3)
    np.testing.assert_allclose(covariance[:2, :2], marginals.marginalCovariance(positions[-1]), atol=1e-4)
    # The two are linearised at slightly different points.
    np.testing.assert_allclose(covariance.diagonal()[2:], marginals.marginalCovariance(poses[-1]).diagonal(), rtol=0.05)
