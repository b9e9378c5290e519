"""YAML files and NumPy's .npz archives, loaded as plain data of bounded size. Nothing is unpickled."""

import io
import math
import re
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import yaml

from dynosim.core.errors import InputError
from dynosim.formats.files import atomic_path, decode, read_bytes

# These bound the memory and the recursion that a YAML file can cause.
_MAX_YAML_BYTES = 32 << 20
_MAX_YAML_DEPTH = 40
_MAX_YAML_VALUES = 2_000_000  # with every alias expanded

_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

# What reading a damaged zip archive can raise.
ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, KeyError, RuntimeError)


class _Loader(_SafeLoader):
    """Refuses a key given twice, where PyYAML would silently keep the last."""

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        if not hasattr(node, "checked"):  # a `<<` merge may repeat keys, so check only before merging
            seen = set()
            for key, _ in node.value:
                if isinstance(key, yaml.ScalarNode) and key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"'{key.value}' is given twice", key.start_mark)
                seen.add(key.value if isinstance(key, yaml.ScalarNode) else None)
            node.checked = True  # type: ignore[attr-defined]
        super().flatten_mapping(node)


# YAML 1.1 reads 1e3 as text; read it as a number.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)
# YAML 1.1 reads 010 as 8 and 1:30 as 90; read them as 10 and as text.
_Loader.add_constructor(
    "tag:yaml.org,2002:int",
    lambda _, node: int(node.value) if re.fullmatch(r"[-+]?\d[\d_]*", node.value) else node.value,
)


def parse_yaml(text: str, source: str) -> Any:
    text = text.replace("\xa0", " ")
    try:
        _check_size(text, source)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        tabs = "; indent with spaces, not tabs" if re.search(r"^ *\t", text, re.MULTILINE) else ""
        raise InputError(f"{source}{line}: not valid YAML: {error.problem}{tabs}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:  # the last three: bad tags
        raise InputError(f"{source}: not valid YAML: {(str(error).splitlines() or [''])[0]:.200}") from None


def read_yaml_mapping(path: Path) -> dict[str, Any]:
    content = parse_yaml(decode(read_bytes(path, _MAX_YAML_BYTES), path), str(path))
    if not isinstance(content, dict):
        found = "is empty" if content is None else "holds something else"
        raise InputError(f"{path}: expected 'key: value' lines, but the file {found}")
    return content


def _check_size(text: str, source: str) -> None:
    """Count from the parser's events, before any object is built."""
    total, sizes = 0, dict[str | None, int]()
    open_blocks: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_blocks.append((event.anchor, total))
            sizes[event.anchor] = _MAX_YAML_VALUES  # a block that contains itself is infinite
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_blocks.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else isinstance(event, yaml.NodeEvent)
        if total > _MAX_YAML_VALUES or len(open_blocks) > _MAX_YAML_DEPTH:
            values = f"{_MAX_YAML_VALUES:,} values, with aliases expanded"
            limit = values if total > _MAX_YAML_VALUES else f"{_MAX_YAML_DEPTH} levels"
            raise InputError(f"{source}: is past the limit of {limit}; simplify it")


def read_arrays(data: bytes, path: Path, max_bytes: int) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) <= max_bytes:
                return {name.removesuffix(".npy"): _parse_npy(archive.read(name)) for name in archive.namelist()}
    except (*ARCHIVE_ERRORS, SyntaxError, TokenError):
        raise InputError(f"{path}: is truncated, or not an .npz file of plain arrays; copy it again") from None
    raise InputError(f"{path}: would unpack to over {max_bytes >> 20:,} MB, which is the limit")


def write_arrays(path: Path, arrays: Mapping[str, Any], *, overwrite: bool) -> None:
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _parse_npy(data: bytes) -> np.ndarray:
    """Unlike `np.load`, this checks the header's shape against the data before allocating."""
    file, npy = io.BytesIO(data), np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(file)
    if math.prod(shape) * dtype.itemsize != len(data) - file.tell():
        raise ValueError("the header does not match the data")
    return np.frombuffer(data, dtype, offset=file.tell()).reshape(shape, order="F" if fortran else "C")
