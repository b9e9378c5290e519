"""What we know of everyday words: their other names, and how long such things stay put."""

import math
import re
from collections.abc import Container
from functools import lru_cache
from itertools import count

_HOUR, _DAY = 3600.0, 86_400.0

# Seconds after which such an object has as likely moved as not. These are model-labelled guesses, not measurements.
# Commas part the things; slashes, the names of one thing.
_STAYS = {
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
_UNKNOWN_STAY = _DAY
_IRREGULAR = {"knives": "knife", "shelves": "shelf", "scarves": "scarf", "loaves": "loaf", "mice": "mouse"}


def _names(entries: str) -> dict[str, tuple[str, ...]]:
    groups = [tuple(entry.strip().split("/")) for entry in entries.split(",")]
    return {name: group for group in groups for name in group}


OBJECT_NAMES = _names(",".join(_STAYS.values()))
ROOM_NAMES = _names(_ROOMS)
_STAY_BY_NAME = {name: stay for stay, entries in _STAYS.items() for name in _names(entries)}


@lru_cache(maxsize=4096)
def plain(label: str) -> str:
    """`TV_remote` and `tv remote` are one label."""
    return " ".join(re.findall(r"[^\W_]+", label.lower())) or label


def usual_stay(label: str) -> float:
    """Of the label, or else of its last word: a `red mug` is a mug."""
    name = plain(label)
    return _STAY_BY_NAME.get(name, _STAY_BY_NAME.get(name.rpartition(" ")[2], _UNKNOWN_STAY))


def singulars(word: str) -> list[str]:
    """What a plural might come from, the likeliest first; nothing for a word that does not look plural."""
    if word in _IRREGULAR:
        return [_IRREGULAR[word]]
    if not word.endswith("s") or word.endswith(("ss", "us")):
        return []
    if word.endswith("ies"):
        return [word[:-3] + "y", word[:-1]]
    return [word[:-2], word[:-1]] if word.endswith(("xes", "ches", "shes", "sses", "oes")) else [word[:-1]]


def free_id(label: str, taken: Container[object]) -> str:
    """The first of `tv-remote-1`, `tv-remote-2`, ... that is not taken."""
    names = (f"{plain(label).replace(' ', '-')}-{number}" for number in count(1))
    return next(name for name in names if name not in taken)
