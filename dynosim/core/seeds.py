"""Independent random streams, so that changing one part of a scenario does not change the others' draws."""

import zlib

import numpy as np

from dynosim.core.errors import InputError


def stream(seed: int, purpose: str, *index: int) -> np.random.Generator:
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")
    # crc32 rather than hash(), which differs between processes.
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *index])
