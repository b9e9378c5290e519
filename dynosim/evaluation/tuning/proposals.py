"""New candidates, from Optuna's tree-structured Parzen estimator (TPE)."""

from collections.abc import Mapping, Sequence
from typing import Any

from dynosim.core.errors import InputError
from dynosim.evaluation.tuning.ranges import Range, Values

try:
    import optuna
except ImportError:
    raise InputError("tuning needs Optuna; install it with pip install '.[tune]'") from None

_MAX_REPEATS = 200  # random draws that give a known candidate, after which the ranges count as exhausted


def propose(
    ranges: Mapping[str, Range], ranked: Sequence[Values], known: Sequence[Values], count: int, seed: int
) -> list[Values]:
    """Up to `count` candidates that are not `known`. `ranked` holds the measured ones, best first.

    Each call makes a new study, since a candidate's rank changes as it gets more episodes. TPE uses only the ranks.
    """
    distributions = {key: _distribution(span) for key, span in ranges.items()}
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    finally:
        optuna.logging.set_verbosity(verbosity)
    for rank, values in enumerate(ranked):
        if all(key in values and span.contains(values[key]) for key, span in ranges.items()):  # the defaults may not
            parameters = {
                key: span.values.index(values[key]) if span.kind == "choice" else values[key]
                for key, span in ranges.items()
            }
            study.add_trial(optuna.trial.create_trial(params=parameters, distributions=distributions, value=rank))
    proposed: list[Values] = []
    repeats, random = 0, optuna.samplers.RandomSampler(seed)
    while len(proposed) < count and repeats < _MAX_REPEATS:
        values = {key: _value(ranges[key], drawn) for key, drawn in study.ask(distributions).params.items()}
        if values in known or values in proposed:  # TPE keeps returning to the best of a few choices
            repeats, study.sampler = repeats + 1, random
        else:
            proposed.append(values)
    return proposed


def _distribution(span: Range) -> optuna.distributions.BaseDistribution:
    if span.kind == "choice":  # by index, since Optuna takes only scalars as choices
        return optuna.distributions.CategoricalDistribution(range(len(span.values)))
    kind = optuna.distributions.IntDistribution if span.kind == "integer" else optuna.distributions.FloatDistribution
    return kind(span.values[0], span.values[1], log=span.log)


def _value(span: Range, drawn: Any) -> Any:
    if span.kind == "choice":
        return span.values[drawn]
    return int(drawn) if span.kind == "integer" else span.rounded(float(drawn))
