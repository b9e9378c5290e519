"""Where compiled code is cached.

numba checks only a function's own file, so it would keep old code after a change to a callee or a constant in another.
Here each module gets a folder that is named by the content of all the modules that it imports, directly or not.
"""

import fcntl
import hashlib
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from numba import config
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from dynosim((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)


@contextmanager
def cache_for(source: Path) -> Iterator[Path | None]:
    """Functions that are decorated within this use that file's folder. Gives None if no folder is writable."""
    previous, folder = config.CACHE_DIR, _folder(source)
    config.CACHE_DIR = previous if folder is None else str(folder)
    try:
        yield folder
    finally:
        config.CACHE_DIR = previous


@contextmanager
def one_process_at_a_time(lock: Path) -> Iterator[None]:
    """While one process compiles a function, the others wait, and then load it from the cache."""
    with global_compiler_lock, ExitStack() as stack:  # so that the clock counts the wait as compilation
        with suppress(OSError):  # a file system without locks only costs time
            fcntl.flock(stack.enter_context(lock.open("a")), fcntl.LOCK_EX)
        yield


class _CompileListener(event.Listener):
    def __init__(self, report: Callable[[int], None]) -> None:
        self._report, self._count = report, 0

    def on_start(self, _: object) -> None:
        self._report(self._count)
        self._count += 1

    def on_end(self, _: object) -> None:
        pass


@contextmanager
def on_compiling(report: Callable[[int], None]) -> Iterator[None]:
    """Call `report` before each function that is not in the cache is compiled, with the number before it."""
    with event.install_listener("numba:compile", _CompileListener(report)):
        yield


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
