"""Colours from Okabe and Ito's palette, which colour-blind readers can tell apart."""

import math
from functools import cache

import numpy as np

from dynosim.core.arrays import Floats

ROBOT = "#0072B2"
BELIEF = "#009E73"
PEOPLE = "#E69F00"
DANGER = "#D55E00"
ROUTE = "#CC79A7"
SKY = "#56B4E9"
INK = "#2B2F36"
WALL = "#4A505A"
MUTED = "#8A919C"
FLOOR = "#FBFBF9"
SERIES = (ROBOT, PEOPLE, BELIEF, ROUTE, SKY, DANGER, INK, MUTED)
OTHER_ROBOT = "#6C8EA6"
DOORS = {"manual": "#A0692B", "automatic": SKY, "locked": DANGER}
OBJECT = "#7A4E9E"
WOOD = "#E6DCCB"
WOOD_EDGE = "#B5A68C"
SOLID = "#DADDE1"
FAINT = "#B4B9C1"
PANEL = "#F1F2F4"
LINE = "#DDE0E4"
WHITE = "#FFFFFF"

# East, north, west and south. Opposite headings differ in lightness or in blue and yellow, not only in red and green.
_HEADING_COLOURS = (ROBOT, "#5B3A8C", DANGER, "#8FB339")


@cache
def rgb(colour: str) -> tuple[int, int, int]:
    return int(colour[1:3], 16), int(colour[3:5], 16), int(colour[5:7], 16)


def heading_colours(headings: Floats) -> Floats:
    """Red, green and blue from 0 to 1 for each heading, as (N, 3)."""
    anchors = np.arange(len(_HEADING_COLOURS)) * math.tau / len(_HEADING_COLOURS)
    channels = np.array([rgb(colour) for colour in _HEADING_COLOURS]).T / 255
    return np.column_stack([np.interp(headings, anchors, channel, period=math.tau) for channel in channels])
