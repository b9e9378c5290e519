"""Which paths `dynosim forecast` scores, against closed forms."""

import numpy as np
import pytest

from dynosim import Forecast, Prior

HERE = "tests.offline.test_forecasting"


def beside(people, times, offsets):
    """Constant velocity, which is the truth here, moved sideways by `offsets` (S, H)."""
    truth = people.positions[:, None] + times[:, None] * people.velocities[:, None]
    return truth[:, None] + np.asarray(offsets, float)[..., None] * [0, 1]


class Three(Prior):
    """The first path is best on average and the second at the end. A second forecast of one scene is far off."""

    seen = None

    def forecast(self, people, past, times):
        again, self.seen = np.array_equal(self.seen, people.positions), people.positions
        return self.wrap(
            times, beside(people, times, np.array([[0, 0, 0.6], [0.5, 0.5, 0.1], [-2, -2, -1]]) + 9 * again)
        )

    def wrap(self, times, samples):
        return Forecast(times, samples=samples)


class Bare(Three):
    def wrap(self, times, samples):
        return samples


class Tensors(Three):
    def wrap(self, times, samples):
        import torch

        return Forecast(times, samples=torch.tensor(samples, requires_grad=True))


class WithCovariances(Three):
    def wrap(self, times, samples):
        return Forecast(times, samples.mean(axis=1), np.tile(np.eye(2), (len(samples), len(times), 1, 1)), samples)


class Covering(Prior):
    """Each sample is nearer than the one before, and its centres are nearer still."""

    def forecast(self, people, past, times):
        return beside(people, times, np.tile(np.arange(50, 0, -1)[:, None], len(times)))

    def cover(self, people, past, times, count):
        return beside(people, times, np.full((count, len(times)), 0.25))


class Misshapen(Covering):
    def sample(self, people, past, times, count):
        return np.zeros((count, len(times), 2))


@pytest.fixture
def score(cli, write):
    rows = [f"{0.4 * k:.1f},{i},{0.5 * k},{i}" for i in (1, 2) for k in range(12)]
    path = write("straight.csv", "\n".join(["time,id,x,y", *rows]))
    return lambda prior: cli("forecast", path, "--prior", prior, "--horizon", 3, "--json")


@pytest.mark.parametrize("prior", ["Three", "Bare", "Tensors", "WithCovariances"])
def test_a_priors_own_samples_are_the_ones_scored(score, prior):
    figures = score(f"{HERE}:{prior}").json
    assert [figures[name] for name in ("min_ade", "min_fde", "ade", "fde")] == pytest.approx([0.2, 0.1, 1.1 / 3, 0.1])
    assert (figures["samples"], figures["best_of"], figures["min_ade_centres"]) == (4, 3, None)


def test_only_twenty_draws_count_and_centres_are_scored_separately(score):
    figures = score(f"{HERE}:Covering").json
    assert (figures["best_of"], figures["min_ade"], figures["min_fde_centres"]) == pytest.approx((20, 31, 0.25))
    assert "Misshapen.sample must return (2, 20, 3, 2)" in score(f"{HERE}:Misshapen").err


def test_the_flow_models_best_of_twenty_is_of_independent_draws(score, monkeypatch):
    from dynosim.forecasting.learned import FlowMatchingPrior

    def sample(self, people, past, times, count):
        return beside(people, times, np.full((count, len(times)), 1 / count))

    monkeypatch.setattr(FlowMatchingPrior, "sample", sample)
    figures = score("gat-fm").json
    assert (figures["min_ade"], figures["min_ade_centres"]) == pytest.approx((1 / 20, 1 / 400))
