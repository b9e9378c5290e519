"""Zip archives of plain arrays. Nothing in one is ever unpickled, or unpacked beyond a limit."""

import io
import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from dynosim.core.errors import InputError
from dynosim.formats.files import atomic_path

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, KeyError, RuntimeError)


def is_archive(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def read_arrays(data: bytes, path: Path, most_bytes: int) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) <= most_bytes:
                return {name.removesuffix(".npy"): _array(archive.read(name)) for name in archive.namelist()}
    except (*DAMAGE, SyntaxError, TokenError):
        raise InputError(f"{path}: is truncated, or not an .npz file of plain arrays; copy it again") from None
    raise InputError(f"{path}: would unpack to over {most_bytes >> 20:,} MB, which is the limit")


def write_arrays(path: Path, arrays: Mapping[str, Any], *, overwrite: bool) -> None:
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _array(data: bytes) -> np.ndarray:
    """Unlike `np.load`, this allocates nothing on the word of a header."""
    file, npy = io.BytesIO(data), np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    if math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise ValueError("the header does not match the data")
    return np.frombuffer(data, dtype, offset=file.tell()).reshape(shape, order="F" if fortran else "C")
