"""The search for the settings of the calibrated crowd that lower a loss."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from dynosim.agents.models.calibrated.settings import PERSON_DEFAULTS, CalibratedSettings
from dynosim.core.arrays import Floats

# The settings that are fitted, and the bounds within which people still walk, queue and pass doors sensibly.
BOUNDS = {
    "tau": (0.3, 0.6),
    "avoidance": (0.5, 6.0),
    "horizon": (0.7, 10.0),
    "passing_gap": (0.1, 1.0),
    "braking": (0.05, 1.0),
    "repulsion": (0.1, 2.0),
    "personal_space": (0.1, 1.0),
    "rear_view": (0.03, 0.7),
    "time_gap": (0.25, 2.0),
    "following": (0.1, 0.95),
    "free_flow": (1.0, 10.0),
    "jam_density": (1.8, 6.0),
    "shuffle": (0.1, 0.5),
    "oncoming_weight": (0.2, 1.5),
    "door_caution": (0.1, 4.0),
    "wall_gap": (0.1, 0.8),
}
TRIALS = 16  # in a round
_FIRST_SPREAD, _LAST_SPREAD = 0.3, 0.06  # of the logarithm of each setting
_ANCHOR = 0.1  # the loss for moving a setting by a factor of e

Values = dict[str, float]


def defaults() -> Values:
    shipped = CalibratedSettings().model_dump() | {"tau": PERSON_DEFAULTS["tau"][0]}
    return {name: shipped[name] for name in BOUNDS}


def crowd_of(values: Mapping[str, float], **more: Any) -> dict[str, Any]:
    """The keys of a scenario's `crowd` for these values, and `more` keys of `crowd.calibrated`."""
    block = {name: value for name, value in values.items() if name != "tau"}
    return {"model": "calibrated"} | ({"tau": values["tau"]} if "tau" in values else {}) | {"calibrated": more | block}


def search(
    loss: Callable[[Values, int], float], start: Mapping[str, float], rounds: Iterable[float], rng: np.random.Generator
) -> Values:
    """An evolution strategy with mirrored trials, in logarithms. `rounds` runs from 0 to 1, and narrows the search.

    Crowds are chaotic, so the best single trial is mostly luck: each round moves to a weighted mean of its better half.
    `loss` also gets the round's number, to use as a seed. Only the settings in `start` are searched.
    """
    if not start:
        return {}
    origin = centre = np.log(list(start.values()))
    low, high = np.log([BOUNDS[name] for name in start]).T
    weights = np.log(TRIALS / 2 + 0.5) - np.log(np.arange(1, TRIALS // 2 + 1))
    for number, share in enumerate(rounds):
        steps = _FIRST_SPREAD * (_LAST_SPREAD / _FIRST_SPREAD) ** share * rng.standard_normal((TRIALS // 2, len(low)))
        trials = np.clip(centre + np.concatenate([steps, -steps]), low, high)
        losses = [loss(_values(start, trial), number) + _ANCHOR * ((trial - origin) ** 2).sum() for trial in trials]
        centre = np.average(trials[np.argsort(losses, kind="stable")[: len(weights)]], axis=0, weights=weights)
    return _values(start, centre)


def _values(names: Iterable[str], logarithms: Floats) -> Values:
    return {name: float(f"{value:.3g}") for name, value in zip(names, np.exp(logarithms), strict=True)}
