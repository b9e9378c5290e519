"""Where compiled code is cached.

numba checks only a function's own file, so it would keep old code after a change to a callee or a constant in another.
Here each module gets a folder that is named by the content of all the modules that it imports, directly or not.
"""

import hashlib
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from numba import config

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from dynosim((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)


@contextmanager
def cache_for(source: Path) -> Iterator[bool]:
    """Functions that are decorated within this use that file's folder. Gives False if no folder is writable."""
    previous, folder = config.CACHE_DIR, _folder(source)
    config.CACHE_DIR = previous if folder is None else str(folder)
    try:
        yield folder is not None
    finally:
        config.CACHE_DIR = previous


@cache
def _folder(source: Path) -> Path | None:
    if not source.is_file():  # in a zip file
        return None
    files, pending = set[Path](), [source]
    while pending:
        files.add(file := pending.pop())
        pending += set(_read(file)[1]) - files
    key = hashlib.sha256(b"".join(_read(file)[0] for file in sorted(files))).hexdigest()[:16]
    name = f"{source.stem}-{hashlib.sha256(bytes(source)).hexdigest()[:8]}"  # installs may share a root
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111  # never raises
    for root in filter(None, (config.CACHE_DIR, _PACKAGE / "__pycache__", Path(user_cache, "dynosim"))):
        folder = Path(root, "compiled", name, key)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            for outdated in set(folder.parent.iterdir()) - {folder}:
                shutil.rmtree(outdated, ignore_errors=True)
            return folder
    return None


@cache
def _read(source: Path) -> tuple[bytes, list[Path]]:
    """A hash of the file, and the package's modules that it imports at its top level."""
    text, imported = source.read_bytes(), list[Path]()
    for module, names in _IMPORT.findall(text):
        path = _PACKAGE.joinpath(*module.decode().split("."))
        candidates = [path / name for name in re.findall(r"\w+", names.decode())] if path.is_dir() else [path]
        imported += [file for candidate in candidates if (file := candidate.with_suffix(".py")).is_file()]
    return hashlib.sha256(text).digest(), imported
