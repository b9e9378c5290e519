"""A folder that stores its configuration and a journal of finished jobs, so that an interrupted run can resume."""

import json
import os
import platform
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

import dynosim
from dynosim.core.errors import InputError
from dynosim.formats.files import read_json, remove_temporary_files, translate_read_errors, write_text
from dynosim.jobs.shipping import Bundle, code_digest, scenario_data
from dynosim.sim.scenarios.loading import with_files
from dynosim.sim.scenarios.scenario import Scenario

VERSION = 1  # of the folder's format
_JOURNAL_FILE = "journal.jsonl"
_LOCK_FILE = ".lock"
# Their versions are stored, because they can change an episode.
_LIBRARIES = ("numpy", "scipy", "numba", "gtsam", "casadi", "pyrvo", "onnxruntime")


class Ledger:
    def __init__(self, journal: IO[bytes], path: Path, configuration: dict[str, Any]) -> None:
        self._journal, self._path, self.configuration = journal, path, configuration
        journal.seek(0)
        self.entries, valid_bytes = _read_entries(journal, path)
        # Another release may give different episodes, so one folder must not mix releases.
        self.is_read_only = configuration.get("dynosim") != dynosim.__version__
        if not self.is_read_only:
            journal.truncate(valid_bytes)

    def check_writable(self) -> None:
        if self.is_read_only:
            raise _other_release_error(self._path.parent, self.configuration)

    def record(self, key: str, value: Any) -> None:
        try:
            self._journal.write(json.dumps([key, value]).encode() + b"\n")
            self._journal.flush()
            os.fsync(self._journal.fileno())
        except OSError as error:
            raise InputError(f"{self._path}: cannot be written ({error.strerror}); make room, and run again") from None
        self.entries[key] = value


@contextmanager
def open_ledger(path: Path, identity: dict[str, Any], episodes: int, extendable: str | None = None) -> Iterator[Ledger]:
    """Lock and open a folder, whose configuration file is `path`.

    An existing folder must have the same `identity`. It may gain more `episodes`, and new entries in the dictionary
    `identity[extendable]`.
    """
    folder = path.parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not path.exists() and any(not entry.name.startswith(".") for entry in folder.iterdir()):
            raise InputError(f"{folder}: holds other files; choose a new or empty folder")
        lock = FileLock(folder / _LOCK_FILE, timeout=0)
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder}: another run is writing there; wait for it, or choose another folder") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder ({error.strerror})") from None
    try:
        identity = json.loads(json.dumps(identity))
        configuration = {"version": VERSION, "episodes": episodes, "dynosim": dynosim.__version__, **identity}
        configuration["versions"] = _library_versions()
        stored = read_json(path, VERSION) if path.exists() else configuration
        is_same_release, comparable = stored.get("dynosim") == dynosim.__version__, stored
        if extendable and isinstance(earlier := stored.get(extendable), dict):
            requested = identity[extendable]
            configuration[extendable] = requested | {key: earlier[key] for key in earlier if key not in requested}
            comparable = stored | {extendable: {key: earlier.get(key, new) for key, new in requested.items()}}
        if difference := _first_difference({key: comparable.get(key) for key in identity}, identity):
            if not is_same_release:  # probably a default changed between the releases
                raise _other_release_error(folder, stored)
            raise InputError(
                f"{folder}: holds results of a different configuration ({difference}); choose a new folder"
            )
        if episodes < (started := stored.get("episodes", 0)):
            raise InputError(f"{folder}: was started with {started} episodes; ask for as many, or choose a new folder")
        if is_same_release:
            remove_temporary_files(folder)
            write_text(path, json.dumps(configuration, indent=2) + "\n", overwrite=True)
        with (folder / _JOURNAL_FILE).open("a+b") as journal:
            yield Ledger(journal, folder / _JOURNAL_FILE, configuration if is_same_release else stored)
    finally:
        lock.release()


def read_ledger(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The configuration and the finished jobs, even while a run is adding to them."""
    configuration, journal = read_json(path, VERSION), path.parent / _JOURNAL_FILE
    with translate_read_errors(journal), journal.open("rb") as lines:
        return configuration, _read_entries(lines, journal)[0]


def _read_entries(journal: IO[bytes], path: Path) -> tuple[dict[str, Any], int]:
    """The entries by key, and the length in bytes of the complete lines."""
    entries, valid_bytes = {}, 0
    for number, line in enumerate(journal, 1):
        if not line.endswith(b"\n"):  # the process was killed while writing, so this job runs again
            break
        try:
            key, value = json.loads(line)
            entries[key], valid_bytes = value, valid_bytes + len(line)
        except (ValueError, TypeError):
            raise InputError(f"{path}, line {number}: is damaged; remove that line to run its job again") from None
    return entries, valid_bytes


def describe(scenario: Scenario) -> dict[str, Any]:
    """Every resolved setting, with files and users' code identified by a hash of their content, not by their path."""
    bundle = Bundle()
    bundle.add_scenario(scenario)
    description = with_files(scenario_data(scenario), lambda path: bundle.bundled_paths[str(path)])
    return description | {"code": {name: code for name in scenario.plugins if (code := code_digest(name))}}


def _with_new_defaults(description: dict[str, Any]) -> dict[str, Any]:
    """A stored result of `describe`, with the defaults of the scenario keys that were added after it was written."""
    try:
        scenario = Scenario.model_validate({key: value for key, value in description.items() if key != "code"})
    except ValueError:  # it is then compared as it is, and the difference is reported
        return description
    return description | scenario_data(scenario)


def _other_release_error(folder: Path, stored: dict[str, Any]) -> InputError:
    return InputError(
        f"{folder}: was written by dynosim {stored.get('dynosim', 'of another version')}, "
        "so it opens but cannot be run again or added to; choose a new folder"
    )


def _first_difference(old: Any, new: Any, key_path: Sequence[str] = ()) -> str | None:
    if old == new:
        return None
    are_lists = isinstance(old, list) and isinstance(new, list) and len(old) == len(new)
    if are_lists and all(isinstance(part, dict) for part in old):
        old, new = ({str(index): part for index, part in enumerate(each)} for each in (old, new))
    if isinstance(old, dict) and isinstance(new, dict):
        if "code" in old and len(key_path) <= 2:  # a scenario, alone or in a dictionary of conditions
            old = _with_new_defaults(old)
        if old.keys() == new.keys():
            return next(filter(None, (_first_difference(old[key], new[key], [*key_path, key]) for key in old)), None)
    old, new = (list(value) if isinstance(value, dict) else value for value in (old, new))
    return f"{'.'.join(key_path)} was {json.dumps(old):.200}, and is now {json.dumps(new):.200}"


def _library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[library] = version(library)
    return versions
