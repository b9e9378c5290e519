"""The relation error of Kümmerle et al. (2009): how far the estimated motion between two scans is from the true one."""

import numpy as np

from dynosim.core.arrays import Floats, Ints
from dynosim.core.errors import InputError
from dynosim.core.geometry import wrap_all
from dynosim.formats.logs.relations import Relations

_TOLERANCE = 0.05  # seconds between a relation's time and its scan's stamp


def scans_of(relations: Relations, stamps: Floats) -> Ints:
    """The rows of the two scans of each relation, (R, 2), with -1 where no scan has that time."""
    order = np.argsort(stamps, kind="stable")
    ordered = stamps[order]
    nearest = ((ordered[1:] + ordered[:-1]) / 2).searchsorted(relations.stamps)
    rows = np.where(np.abs(ordered[nearest] - relations.stamps) <= _TOLERANCE, order[nearest], -1)
    if not (rows >= 0).all(axis=1).any():
        raise InputError(
            f"{relations.path}: none of its relations is between two scans of this log, whose stamps run from "
            f"{ordered[0]:.2f} to {ordered[-1]:.2f} s; check that the two files belong together"
        )
    return rows


def relation_errors(relations: Relations, stamps: Floats, poses: Floats) -> Floats:
    """Each relation's error in metres and in degrees, (R, 2). NaN where one of its scans is not among `stamps`."""
    rows = scans_of(relations, stamps)
    first, second = poses[rows[:, 0]], poses[rows[:, 1]]
    moved = ((second[:, :2] - first[:, :2]) @ [1, 1j]) * np.exp(-1j * first[:, 2])
    metres = np.abs(moved - relations.motions[:, :2] @ [1, 1j])
    degrees = np.degrees(np.abs(wrap_all(second[:, 2] - first[:, 2] - relations.motions[:, 2])))
    return np.where(rows.min(axis=1, keepdims=True) >= 0, np.column_stack([metres, degrees]), np.nan)


def score_relations(relations: Relations, stamps: Floats, poses: Floats) -> dict[str, float]:
    """The mean and the standard deviation of the errors, and how many relations could and could not be scored."""
    errors = relation_errors(relations, stamps, poses)
    metres, degrees = errors[~np.isnan(errors[:, 0])].T
    return {
        "relations": len(metres),
        "unmatched": len(errors) - len(metres),
        "translation_m": float(metres.mean()),
        "translation_std_m": float(metres.std()),
        "rotation_deg": float(degrees.mean()),
        "rotation_std_deg": float(degrees.std()),
    }
