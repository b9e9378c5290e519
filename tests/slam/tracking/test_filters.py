import numpy as np
import pytest

from dynosim.slam.tracking.filters import kalman_update


@pytest.mark.parametrize(("size", "power", "offset"), [(4, 1, 0.1), (4, 1, 30.0), (5, 2, 30.0)])
def test_the_kalman_update_equals_the_information_form(size, power, offset):
    rng = np.random.default_rng(0)
    root, jacobian, state = rng.normal(size=(size, size)), rng.normal(size=(2, size)), rng.normal(size=size)
    covariance, noise, innovation = root @ root.T, np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([offset, -offset])
    distance = np.sqrt(innovation @ np.linalg.solve(jacobian @ covariance @ jacobian.T + noise, innovation))
    assert (distance > 2) == (offset > 1)
    weight = np.linalg.inv(noise * max(distance / 2, 1) ** power)
    expected_covariance = np.linalg.inv(np.linalg.inv(covariance) + jacobian.T @ weight @ jacobian)
    expected_state = state + expected_covariance @ jacobian.T @ weight @ innovation

    kalman_update(state, covariance, jacobian, innovation, noise, 2.0, power)
    assert state == pytest.approx(expected_state)
    assert covariance == pytest.approx(expected_covariance)
