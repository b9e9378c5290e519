"""Object and room labels: their synonyms, and decay rates, which model how soon an object is likely to be moved."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from functools import lru_cache
from itertools import count

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.scene.nodes import SceneObject

_HOUR = 3600.0  # seconds
_DAY = 24 * _HOUR

# Seconds after which such an object has moved with probability 0.5. These are model-labelled guesses, not measurements.
# Commas separate kinds of object, and slashes separate synonyms.
_HALF_LIVES = {
    _HOUR / 2: "phone/cellphone/cell phone/mobile/mobile phone/smartphone, key, "
    "glasses/spectacles/eyeglasses, wallet/purse",
    _HOUR: "mug/cup/coffee mug/coffee cup/teacup, glass, bottle/water bottle, plate/dish, bowl, pen, pencil, toy, "
    "ball, tv remote/remote/remote control/television remote/tv remote control/clicker, fork, knife, spoon, sandwich",
    6 * _HOUR: "banana, apple, orange, pear, tomato, bread, book/novel, journal/notebook, magazine, newspaper, tablet, "
    "laptop/notebook computer, bag/handbag, backpack/rucksack, jacket/coat, shoe, umbrella, towel, charger, pan, pot, "
    "scissors, headphones/headset, hat, toothbrush, soap, sponge, chair/seat, stool",
    7 * _DAY: "pillow/cushion, blanket, box/carton, basket, bin/trash can/rubbish bin/garbage can/wastebasket, kettle, "
    "candle, vase, flower, teddy bear/teddy, guitar, vacuum cleaner/vacuum/hoover",
    90 * _DAY: "table/dining table, coffee table, desk, nightstand/bedside table/night stand, armchair, "
    "sofa/couch/settee, lamp/light, plant/houseplant/potted plant, picture/painting/photo, rug/carpet, clock, "
    "tv/television/telly, monitor/screen, computer/pc, printer, microwave, toaster, "
    "coffee machine/coffee maker, bench",
    math.inf: "bed, fridge/refrigerator, oven/stove/cooker, sink/basin, toilet, bathtub/bath/tub, shower, "
    "pantry, mirror, counter/countertop/worktop, wardrobe/closet, cabinet/cupboard, shelf/bookshelf/bookcase, "
    "dresser, dishwasher, washing machine, piano, door, window",
}
_ROOMS = (
    "living room/livingroom/lounge/sitting room/family room, bathroom/bath room/restroom/washroom/toilet/loo/wc, "
    "bedroom/bed room, kitchen/kitchenette, hall/hallway/corridor, office/study, dining room, garage, garden/yard, "
    "basement/cellar, attic/loft, balcony, laundry/laundry room, lab/laboratory"
)
_DEFAULT_HALF_LIFE = _DAY  # for a label that is not in the table
_IRREGULAR_PLURALS = {"knives": "knife", "shelves": "shelf", "scarves": "scarf", "loaves": "loaf", "mice": "mouse"}
_PRIOR_MOVES = 0.3  # the weight of an assumed rate, as a number of observed moves; more makes learning slower
_MIN_MOVE_INTERVAL = 30.0  # seconds; a floor, so that a few quick moves do not give a huge rate
_DECAY_PER_MOVE = math.log(3) / math.log(2)  # λ with the same half-life as a Poisson process of 1 move per second


def _parse_synonyms(entries: str) -> dict[str, tuple[str, ...]]:
    groups = [tuple(entry.strip().split("/")) for entry in entries.split(",")]
    return {name: group for group in groups for name in group}


OBJECT_SYNONYMS = _parse_synonyms(",".join(_HALF_LIVES.values()))
ROOM_SYNONYMS = _parse_synonyms(_ROOMS)
_HALF_LIFE_BY_NAME = {name: seconds for seconds, entries in _HALF_LIVES.items() for name in _parse_synonyms(entries)}


@lru_cache(maxsize=4096)
def normalise_label(label: str) -> str:
    """Lower case without punctuation, so that `TV_remote` equals `tv remote`."""
    return " ".join(re.findall(r"[^\W_]+", label.lower())) or label


def _default_rate(label: str) -> float:
    """The table's decay rate for the label, or else for its last word, so that `red mug` counts as `mug`."""
    name = normalise_label(label)
    by_last_word = _HALF_LIFE_BY_NAME.get(name.rpartition(" ")[2], _DEFAULT_HALF_LIFE)
    return rate_from_half_life(_HALF_LIFE_BY_NAME.get(name, by_last_word))


def singular_forms(word: str) -> list[str]:
    """The possible singulars of a plural, the most likely first. Empty if the word does not look plural."""
    if word in _IRREGULAR_PLURALS:
        return [_IRREGULAR_PLURALS[word]]
    if not word.endswith("s") or word.endswith(("ss", "us")):
        return []
    if word.endswith("ies"):
        return [word[:-3] + "y", word[:-1]]
    return [word[:-2], word[:-1]] if word.endswith(("xes", "ches", "shes", "sses", "oes")) else [word[:-1]]


def unused_id(label: str, taken: Container[object]) -> str:
    """The first of `tv-remote-1`, `tv-remote-2`, ... that is not taken."""
    names = (f"{normalise_label(label).replace(' ', '-')}-{number}" for number in count(1))
    return next(name for name in names if name not in taken)


def chance_moved(rates: Floats, seconds: Floats) -> Floats:
    """The complement of MM-3DSGU's equation 1: 1 − 2 / (1 + exp(λ t))."""
    return np.tanh(rates * np.maximum(seconds, 0.0) / 2)


def rate_from_half_life(seconds: float) -> float:
    """The decay rate λ at which `chance_moved` reaches 0.5 after `seconds`."""
    return math.log(3) / seconds


def learned_rates(
    objects: Sequence[SceneObject], departed: Sequence[SceneObject], by_label: Mapping[str, float]
) -> Floats:
    """Each object's decay rate, from its own observed moves. The other objects of its label give the prior."""
    totals: defaultdict[str, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for obj in (*objects, *departed):
        total = totals[normalise_label(obj.label)]
        total[0], total[1] = total[0] + obj.moves, total[1] + obj.watched
    stated = {normalise_label(label): rate for label, rate in by_label.items()}
    rates = []
    for obj in objects:
        rate, label = obj.decay_rate, normalise_label(obj.label)
        if rate is None:
            moves, watched = totals[label]
            rate = _posterior_rate(stated.get(label, _default_rate(label)), moves - obj.moves, watched - obj.watched)
        rates.append(_posterior_rate(rate, obj.moves, obj.watched))
    return np.array(rates)


def _posterior_rate(rate: float, moves: float, seconds: float) -> float:
    """The mean of a gamma posterior. After a move, the prior weighs at most one mean interval between moves."""
    prior_seconds = _PRIOR_MOVES * _DECAY_PER_MOVE / rate if rate else math.inf
    if moves:
        prior_seconds = min(prior_seconds, max(seconds / moves, _MIN_MOVE_INTERVAL))
    return _DECAY_PER_MOVE * (_PRIOR_MOVES + moves) / (prior_seconds + seconds)
