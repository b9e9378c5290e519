"""How soon an object is likely to have been moved: a table to start from, and what has been seen since."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.scene.nodes import SceneObject
from dynosim.scene.vocabulary import plain, usual_stay

_PRIOR_MOVES = 0.3  # the observed moves that a rate which was only assumed is worth
_SHORTEST_WAIT = 30.0  # seconds
_PER_MOVE = math.log(3) / math.log(2)  # λ for one move per second: both curves then pass a half at the same time


def chance_moved(rates: Floats, seconds: Floats) -> Floats:
    """One less MM-3DSGU's equation 1: 1 − 2 / (1 + exp(λ t))."""
    return np.tanh(rates * np.maximum(seconds, 0.0) / 2)


def table_rate(label: str) -> float:
    return math.log(3) / usual_stay(label)


def learned_rates(
    objects: Sequence[SceneObject], departed: Sequence[SceneObject], by_label: Mapping[str, float]
) -> Floats:
    """Each object's rate: its own record, starting from that of the others of its label."""
    totals: defaultdict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for thing in (*objects, *departed):
        total = totals[plain(thing.label)]
        total[0], total[1] = total[0] + thing.moves, total[1] + thing.watched
    stated = {plain(label): rate for label, rate in by_label.items()}
    rates = []
    for thing in objects:
        rate, label = thing.decay_rate, plain(thing.label)
        if rate is None:
            moves, watched = totals[label]
            rate = _updated(stated.get(label, table_rate(label)), moves - thing.moves, watched - thing.watched)
        rates.append(_updated(rate, thing.moves, thing.watched))
    return np.array(rates)


def _updated(rate: float, moves: float, seconds: float) -> float:
    """The mean of a gamma posterior. Once moves are seen, an assumed rate counts for one wait at most."""
    imagined = _PRIOR_MOVES * _PER_MOVE / rate if rate else math.inf
    if moves:
        imagined = min(imagined, max(seconds / moves, _SHORTEST_WAIT))
    return _PER_MOVE * (_PRIOR_MOVES + moves) / (imagined + seconds)
