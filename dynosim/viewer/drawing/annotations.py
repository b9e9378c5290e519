"""The layout of flow arrows, doors and object labels, shared by the plots and the window."""

import math
from dataclasses import dataclass

import numpy as np

from dynosim.core.arrays import Bools, Floats, Ints
from dynosim.flow.lookup import Lookup
from dynosim.flow.mixtures.gaussians import HEADING, HH, SPEED, WEIGHT
from dynosim.viewer.drawing import palette

_SECTORS = 8  # of heading; the components of a cell that lie in one sector are drawn as one arrow
_MIN_ARROW_SHARE = 0.15  # of a cell's observations; weaker directions get no arrow, to reduce clutter
_MAX_LABELS = 150  # the overlap test takes time quadratic in this number


@dataclass(frozen=True, slots=True)
class FlowArrows:
    centres: Floats  # (N, 2)
    vectors: Floats  # (N, 2), in metres; the length shows the speed
    colours: Floats  # (N, 4), RGBA from 0 to 1; the opacity shows the number of observations


def flow_arrows(flow: Lookup, min_spacing: float = 0.0) -> FlowArrows:
    """Cells closer together than `min_spacing` metres are merged."""
    rows, slots = np.nonzero(flow.mixtures[..., WEIGHT])
    components, spacing = flow.mixtures[rows, slots], flow.cell * max(math.ceil(min_spacing / flow.cell), 1)
    masses = components[:, WEIGHT] * flow.masses[rows]
    blocks = np.unique(np.floor((flow.centres - flow.origin) / spacing), axis=0, return_inverse=True)[1].ravel()[rows]
    totals = np.bincount(blocks, masses)
    # Sectors are counted from each block's main direction, so that no sector boundary splits that direction.
    units = np.exp(1j * components[:, HEADING])
    doubled = np.bincount(blocks, masses * (units**2).real) + 1j * np.bincount(blocks, masses * (units**2).imag)
    sectors = np.round((components[:, HEADING] - np.angle(doubled)[blocks] / 2) * _SECTORS / math.tau) % _SECTORS
    keys, groups = np.unique(blocks * _SECTORS + sectors.astype(np.int64), return_inverse=True)
    # A wide spread of headings, as of standing people, gives no arrow.
    weights = masses * np.exp(-components[:, HH] / 2)

    def weighted_sum(values: Floats) -> Floats:
        return np.bincount(groups, weights * values, len(keys)).astype(float)

    mass, total = np.maximum(weighted_sum(np.ones(len(weights))), 1e-300), totals[keys // _SECTORS]
    headings, shown = np.arctan2(weighted_sum(units.imag), weighted_sum(units.real)), mass > _MIN_ARROW_SHARE * total
    centres = np.column_stack([weighted_sum(axis) / mass for axis in flow.centres[rows].T])
    lengths = spacing * 0.85 * np.clip(weighted_sum(components[:, SPEED]) / mass / 1.3, 0.25, 1.0)
    directions = np.column_stack([np.cos(headings), np.sin(headings)])
    # Shift each arrow to its right, so that the arrows of opposite directions do not overlap.
    centres += (directions @ [[0, -1], [1, 0]]) * (0.3 * spacing * (1 - mass / total))[:, None]
    busy_mass = np.percentile(mass, 75) if len(mass) else 1.0
    colours = np.column_stack([palette.heading_colours(headings), np.sqrt(mass / busy_mass).clip(0.2, 1.0)])
    return FlowArrows(centres[shown], (directions * lengths[:, None])[shown], colours[shown])


def door_leaves(doors: Floats, is_open: Bools) -> Floats:
    """Two segments for each door, (N, 2, 4). They meet if it is closed, and are short stubs at the jambs if not."""
    starts, ends = doors[:, :2], doors[:, 2:]
    spans = (ends - starts) * np.where(is_open, 0.08, 0.5)[:, None]
    return np.stack([np.hstack([starts, starts + spans]), np.hstack([ends - spans, ends])], axis=1)


def non_overlapping(centres: Floats, sizes: Floats, order: Ints) -> list[int]:
    """Greedily select, in `order`, the rows whose boxes overlap no box that is already selected."""
    order = order[:_MAX_LABELS]
    centres, sizes = centres[order], sizes[order]
    overlaps = np.all(2 * np.abs(centres[:, None] - centres) < sizes[:, None] + sizes, axis=2)
    kept: list[int] = []
    for index, row in enumerate(overlaps.tolist()):
        if not any(row[other] for other in kept):
            kept.append(index)
    return list(order[kept].tolist())
