import math

import numpy as np
import pytest
from scipy import stats

from dynosim import FlowMap, InputError
from dynosim.flow import reservoir
from dynosim.flow.mixtures.gaussians import HEADING, HH, SPEED, SS, WEIGHT
from dynosim.flow.scoring import Score

METHODS = ("blend", "rheos", "online", "history", "interval", "histogram", "stef")
HERE = (0.5, 0.5)


def walkers(count, heading, speed=1.2, spread=0.2, seed=0, at=HERE):
    rng = np.random.default_rng(seed)
    headings, speeds = rng.normal(heading, spread, count), np.abs(rng.normal(speed, spread / 2, count))
    return np.tile(at, (count, 1)), speeds[:, None] * np.column_stack([np.cos(headings), np.sin(headings)])


def both(*streams):
    return tuple(map(np.vstack, zip(*streams, strict=True)))


def fitted(*batches, **settings):
    flow = FlowMap(**settings)
    for batch in batches:
        flow.fit(*batch)
    return flow


def components(flow):
    mixture = flow.cells.table["mixture"][0]
    return mixture[mixture[:, WEIGHT] > 0]


CASES = {
    "across ±π": both(walkers(150, math.pi), walkers(50, 1.0, 0.2)),
    "every way": walkers(200, 0.0, spread=3.0),
    "one sample": walkers(1, 2.0),
    "identical": walkers(40, 2.0, spread=0.0),
    "standing": walkers(40, 0.0, 0.0, 0.0),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", METHODS)
def test_a_density_is_finite_continuous_and_integrates_to_one(method, case):
    flow = fitted(CASES[case], method=method)
    headings, speeds = (np.arange(320) + 0.5) * math.tau / 320 - math.pi, (np.arange(700) + 0.5) / 100
    density = flow.density(HERE, headings[:, None], speeds)
    assert density.sum() * math.tau / 320 / 100 == pytest.approx(1, abs=0.005)
    np.testing.assert_allclose(*flow.density(HERE, [[math.pi - 1e-9], [1e-9 - math.pi]], speeds), rtol=1e-5, atol=1e-9)
    marginal = flow.predict(np.tile(HERE, (320, 1)), headings, np.ones(320), np.zeros(320), 8)
    np.testing.assert_allclose(marginal.heading_density, density.sum(axis=1) / 100, rtol=0.02, atol=0.002)
    assert marginal.bin_probability.sum() / 40 == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("order", ["bic", "mean-shift"])
def test_two_streams_are_recovered(order):
    flow = fitted(both(walkers(700, 3.1), walkers(300, 0.0, 0.8, seed=1)), method="rheos", order=order, capacity=1000)
    found = components(flow)[:, [WEIGHT, HEADING, SPEED, HH, SS]]
    np.testing.assert_allclose(found, [[0.7, 3.1, 1.2, 0.04, 0.01], [0.3, 0.0, 0.8, 0.04, 0.01]], atol=0.035)  # 3 σ


def test_one_component_is_scipys_gaussian():
    positions, velocities = walkers(200, 0.5)
    samples = np.column_stack([np.arctan2(*velocities.T[::-1]), np.hypot(*velocities.T)])
    gaussian = stats.multivariate_normal(samples.mean(axis=0), np.cov(samples.T, bias=True))
    flow = fitted((positions, velocities), method="rheos", components=1)
    np.testing.assert_allclose(flow.density(HERE, *samples.T), gaussian.pdf(samples), rtol=1e-4)


def test_stochastic_em_weighs_batches_by_their_decayed_counts():
    first, second = walkers(200, 3.1), walkers(100, 3.2, 1.3, seed=1)
    flow = fitted(first, second, method="online", components=1, decay=0.5)
    speeds = np.hypot(*first[1].T).mean(), np.hypot(*second[1].T).mean()
    assert components(flow)[0, SPEED] == pytest.approx(np.mean(speeds))
    assert abs(components(flow)[0, HEADING]) == pytest.approx(math.pi, abs=0.05)


@pytest.mark.parametrize(("method", "share"), [("blend", 0.89), ("online", 0.89), ("history", 0.5), ("interval", 1)])
def test_a_reversal_is_followed_as_fast_as_the_method_forgets(method, share):
    flow = fitted(*(walkers(500, math.pi * (batch > 2), seed=batch) for batch in range(6)), method=method)
    found = components(flow)
    assert found[np.cos(found[:, HEADING]) < 0, WEIGHT].sum() == pytest.approx(share, abs=0.07)


def test_the_reservoir_is_a_uniform_sample_of_bounded_size():
    speeds = np.linspace(0, 2, 20_000)
    flow = fitted((np.tile(HERE, (20_000, 1)), speeds[:, None] * [1, 0]), method="rheos", capacity=400)
    kept = flow.cells.table["samples"][0, :, reservoir.SPEED]
    assert (len(set(kept)), flow.observations) == (400, 20_000)
    assert stats.kstest(kept, "uniform", (0, 2)).pvalue > 0.01


def test_only_changed_cells_are_refitted_and_the_oldest_first():
    flow = fitted(both(*(walkers(9, 0, at=(x, 0)) for x in range(5))), method="rheos")
    flow.add(*walkers(9, 1, at=(3, 0)))
    assert (flow.refit(), flow.refit()) == (1, 0)
    for x in (4, 0, 2):
        flow.add(*walkers(90, math.pi, at=(x, 0)))
        flow.revision += 1
    flow.add(*walkers(90, math.pi, at=(4, 0)))  # more data does not move a cell to the back of the queue
    turned = []
    while flow.refit(1):
        west, east = flow.density([[(x + 0.1, 0.1)] for x in range(5)], [math.pi, 0], 1.2).T
        turned.append(np.flatnonzero(west > 1 + east).tolist())
    assert turned == [[4], [0, 4], [0, 2, 4]]


def test_a_refit_can_be_bounded_by_its_samples():
    flow = FlowMap()
    flow.add(*both(*(walkers(300 if x < 4 else 1, 0, at=(x, 0)) for x in range(14))))
    assert [flow.refit(samples=900) for _ in range(3)] == [3, 11, 0]


def test_stef_predicts_by_the_time_of_day():
    times = np.arange(0, 7 * 86_400, 600.0)
    velocities = np.column_stack([np.sign(np.sin(times * math.tau / 86_400) + 1e-9), 0 * times])
    flow = fitted((np.tile(HERE, (len(times), 1)), velocities, times), method="stef")
    morning, evening = flow.density(HERE, [0, math.pi], 1.0, [[8.25 * 86_400], [8.75 * 86_400]])
    assert morning[0] > 5 * morning[1]
    assert evening[1] > 5 * evening[0]


def test_scores_match_their_definitions():
    east = np.array([[1.0, 0.0]] * 3 + [[0.0, 1.0]])
    score = Score(fitted((np.tile(HERE, (4, 1)), east), method="histogram"))
    score.add(np.array([HERE, (50, 50)]), east[:2], np.zeros(2))
    figures = score.figures()
    assert (figures["coverage"], figures["mpp_covered"]) == (0.5, pytest.approx(0.75))
    assert figures["mpp"] == pytest.approx((0.75 + 1 / 8) / 2)
    assert figures["mlpd"] == pytest.approx((math.log(0.75 * 8 / math.tau) - math.log(math.tau)) / 2)
    assert figures["nll"] == pytest.approx((figures["nll_covered"] - math.log(1e-9)) / 2)


def test_bad_samples_and_settings_are_refused():
    with pytest.raises(InputError, match="not finite"):
        FlowMap().fit([[0, np.nan]], [[1, 0]])
    with pytest.raises(InputError, match="cell"):
        FlowMap(cell=0)


def test_people_who_stand_have_no_heading_and_no_speed_is_negative():
    flow = fitted(walkers(3000, 0.0, 0.0, 0.0), method="histogram")
    assert flow.cells.table["bins"][0] == pytest.approx(375, rel=0.2)
    assert fitted(walkers(99, 0.0)).density(HERE, 0.0, -1.2) == 0


@pytest.mark.parametrize(("method", "remembered"), [("interval", False), ("online", True)])
def test_only_interval_forgets_a_place_that_a_batch_does_not_reach(method, remembered):
    flow = fitted(walkers(50, 0.0), walkers(50, 0.0, at=(9, 9)), method=method)
    assert (flow.density(HERE, 0.0, 1.2) > 1) == remembered


def test_blend_regularises_the_heading_variance_of_a_few_samples():
    assert components(fitted(walkers(3, 1.0, spread=0.0)))[0, HH] == pytest.approx(0.05 / 4)
