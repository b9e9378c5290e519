"""Recordings of episodes: a zip file with one member per frame and robot, for random access.

Each member holds records as JSON, followed by the bytes of their arrays.
"""

import json
import math
import struct
import types
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, is_dataclass, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, cast, get_args, get_origin, get_type_hints

import numpy as np

import dynosim
from dynosim.core import records
from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError
from dynosim.core.records import Plan
from dynosim.flow.lookup import Lookup
from dynosim.flow.mixtures.gaussians import COLUMNS
from dynosim.formats.files import atomic_path, check_version, translate_read_errors
from dynosim.formats.serialization import ARCHIVE_ERRORS
from dynosim.scene.snapshot import Layout, SceneSnapshot
from dynosim.sim.episode import Episode
from dynosim.sim.frames import Frame, Intervention
from dynosim.viewer.drawing import palette
from dynosim.viewer.drawing.stage import MAX_FORECAST_SAMPLES, Stage, StagedRobot

VERSION = 2
_MAX_MEMBER_BYTES = 1 << 29  # bounds the memory that a damaged file can take
_HEADER = "recording.json"
_FLOW_PERIOD = 1.0  # seconds between stored flow maps, which are large and change slowly
_UNREADABLE = (*ARCHIVE_ERRORS, TypeError, LookupError, OverflowError, AttributeError, NotImplementedError)
_DTYPES = {"f": "<f4", "F": "<f8", "i": "<i8", "b": "|b1"}
_FLOAT64_ABOVE = 1000.0  # for larger values, float32 could be wrong by more than 0.1 mm

# The only classes that are ever created from a file.
_RECORDS = [value for value in vars(records).values() if isinstance(value, type) and is_dataclass(value)]
_CLASSES: list[type] = [*_RECORDS, Frame, Intervention, Layout, Lookup, Stage, StagedRobot]
# The name in files of each `Class` or `Class.field` that has a different name in the code.
_STORED_NAMES = {"Layout.edges": "ways", "Layout.label_positions": "room_middles"}
_CLASS_TO_NAME = {kind: _STORED_NAMES.get(kind.__name__, kind.__name__) for kind in _CLASSES}
_NAME_TO_CLASS = {name: kind for kind, name in _CLASS_TO_NAME.items()}


class Recorder:
    def __init__(self, archive: zipfile.ZipFile, episode: Episode) -> None:
        self._archive, self._episode, self._scenario = archive, episode, episode.scenario
        self._count = 0
        self._interventions: list[dict[str, Any]] = []
        self._last: dict[str, tuple[Any, int, float]] = {}  # by member name: the last value written, its frame and time
        archive.writestr("stage", _encode(Stage.of(episode.simulation, episode.seed)))

    def add(self, frame: Frame) -> None:
        for own in (frame, *frame.other_robots):
            self._write_frame(own)
        self._interventions += [
            {"frame": self._count, "time": frame.time} | asdict(entry) for entry in frame.interventions
        ]
        self._count += 1

    def _write_frame(self, frame: Frame) -> None:
        folder = _folder(frame.number)
        links = {
            "flow": self._write_if_changed(f"{folder}flow", frame.flow, frame.time, _FLOW_PERIOD),
            "obstacles": self._write_if_changed(f"{folder}obstacles", frame.obstacles, frame.time),
            "layout": self._write_if_changed(f"{folder}layout", frame.scene and frame.scene.layout, frame.time),
        }
        scene = None if frame.scene is None else (frame.scene.objects, frame.scene.chances_moved)
        belief, plan = frame.belief, frame.plan
        if belief is not None and belief.forecast.samples is not None:
            forecast = replace(belief.forecast, samples=belief.forecast.samples[:, :MAX_FORECAST_SAMPLES])
            belief = replace(belief, forecast=forecast)
        if plan is not None:  # a user's planner may return other types, such as lists
            path = None if plan.path is None else np.array(plan.path, dtype=float)
            plan = Plan(plan.command, path, bool(plan.safe), bool(plan.solver_failed))
        stripped = replace(frame, belief=belief, plan=plan, flow=None, scene=None, obstacles=None, other_robots=())
        attention = self._episode.attention(frame.number)
        self._archive.writestr(f"{folder}frames/{self._count}", _encode([stripped, scene, links, attention]))

    def finish(self) -> None:
        episode = self._episode
        header = {
            "version": VERSION,
            "dynosim": dynosim.__version__,
            "frames": self._count,
            "result": episode.result().to_dict(),
            "interventions": self._interventions,
            "scenario": self._scenario.model_dump(mode="json"),
        }
        self._archive.writestr(_HEADER, json.dumps(header, indent=1))

    def _write_if_changed(self, name: str, value: Any, time: float, period: float = 0.0) -> int | None:
        """Returns the number of the frame under which the latest value is stored."""
        if value is None:
            return None
        if name not in self._last or (self._last[name][0] is not value and time - self._last[name][2] >= period):
            self._last[name] = value, self._count, time
            self._archive.writestr(f"{name}/{self._count}", _encode(value))
        return self._last[name][1]


@contextmanager
def record(episode: Episode, path: Path, *, overwrite: bool = False) -> Iterator[Recorder]:
    with (
        atomic_path(path, overwrite=overwrite) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        recorder = Recorder(archive, episode)
        yield recorder
        recorder.finish()


class Recording:
    """A sequence of frames, read on demand. Files and plug-ins that the recording names are never loaded."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._member = lru_cache(maxsize=400)(self._read_member)
        with translate_read_errors(self.path):
            self.path.open("rb").close()
        with self._reporting_damage():
            self._archive = zipfile.ZipFile(self.path)
            header = json.loads(self._read(_HEADER))
            check_version(header.get("version"), VERSION, self.path)
            self._length = int(header["frames"])
            self.result: dict[str, Any] = dict(header["result"])
            self.scenario: dict[str, Any] = dict(header.get("scenario", {}))
            self.interventions: list[dict[str, Any]] = [
                dict(entry, frame=int(entry["frame"])) for entry in header["interventions"]
            ]
            self.stage: Stage = self._member("stage")
            has_stage = isinstance(self.stage, Stage) and 0.01 <= self.stage.dt <= 10
            if not (has_stage and 0 < self._length <= len(self._archive.namelist())):
                raise ValueError

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Frame:
        index = range(self._length)[index]
        with self._reporting_damage():
            first, *others = (self._read_frame(index, number) for number in range(len(self.stage.robots) or 1))
            return replace(first, other_robots=tuple(others))

    def attention(self, index: int, robot: int = 0) -> Floats:
        """The frame's attention weights, as from `Episode.attention`: rows of who attends, to whom, and the weight."""
        with self._reporting_damage():
            return np.reshape(self._member(f"{_folder(robot)}frames/{index}")[3], (-1, 3))

    def result_of(self, robot: int) -> dict[str, Any]:
        """The result of the robot with that number; the first is 0."""
        if robot not in range(count := len(self.stage.robots) or 1):
            raise InputError(f"{self.path}: has no robot {robot}; its robots are numbered from 0 to {count - 1}")
        with self._reporting_damage():
            return dict(self.result["other_robots"][robot - 1]) if robot else self.result

    def _read_frame(self, index: int, number: int) -> Frame:
        folder = _folder(number)
        frame, scene, links, _ = self._member(f"{folder}frames/{index}")
        flow = None if links["flow"] is None else self._member(f"{folder}flow/{links['flow']}")
        _check_shapes(frame, flow, self.stage, number)
        if links.get("obstacles") is not None:
            frame = replace(
                frame, obstacles=np.reshape(self._member(f"{folder}obstacles/{links['obstacles']}"), (-1, 4))
            )
        snapshot = scene and SceneSnapshot(self._member(f"{folder}layout/{links['layout']}"), *scene)
        return cast(Frame, replace(frame, flow=flow, scene=snapshot))

    def _read_member(self, name: str) -> Any:
        return _decode(self._read(name))

    def _read(self, name: str) -> bytes:
        if self._archive.getinfo(name).file_size > _MAX_MEMBER_BYTES:
            raise InputError(f"{self.path}: its part '{name}' is over the limit of {_MAX_MEMBER_BYTES >> 20} MB")
        return self._archive.read(name)

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except _UNREADABLE:
            message = f"{self.path}: is truncated, or not a recording; make one with 'dynosim run --record'"
            raise InputError(message) from None


def _folder(robot: int) -> str:
    return f"robots/{robot}/" if robot else ""


def _check_shapes(frame: Frame, flow: Any, stage: Stage, number: int) -> None:
    """Raise ValueError for bad shapes in the arrays that compiled code indexes without bounds checks."""
    poses = [state.pose for state in (frame.robot, frame.belief) if state is not None]
    is_valid = all(pose.shape == (3,) and np.isfinite(pose).all() for pose in poses)
    is_valid &= frame.number == number and all(
        0 <= entry.robot < max(len(stage.robots), 1) for entry in frame.interventions
    )
    if frame.doors_open is not None:
        is_valid &= frame.doors_open.dtype == bool and stage.doors.shape == (*frame.doors_open.shape, 4)
        is_valid &= len(stage.door_kinds) == len(stage.doors) and set(stage.door_kinds) <= set(palette.DOORS)
    if flow is not None:
        count = len(flow.keys)
        is_valid &= all(column.shape == (count,) for column in (flow.keys, flow.masses, flow.trusts, flow.bound))
        is_valid &= flow.centres.shape == (count, 2) and flow.origin.shape == (2,)
        is_valid &= flow.mixtures.shape[::2] == (count, COLUMNS)
        is_valid &= flow.cell > 0 and 0 <= flow.kernel_width <= 1000 * flow.cell
    if not is_valid:
        raise ValueError


def _encode(value: Any) -> bytes:
    arrays = bytearray()

    def to_json(part: Any) -> Any:
        if isinstance(part, np.ndarray):
            kind = part.dtype.kind.replace("u", "i")
            kind = "F" if kind == "f" and np.any(np.isfinite(part) & (np.abs(part) > _FLOAT64_ABOVE)) else kind
            start = len(arrays)
            arrays.extend(part.astype(_DTYPES[kind]).tobytes())
            return {"array": [kind, start, part.shape]}
        if (name := _CLASS_TO_NAME.get(type(part))) is not None:
            return {name: {key: to_json(getattr(part, field)) for key, (field, _) in _fields(name).items()}}
        if isinstance(part, dict):
            return {"dict": {key: to_json(item) for key, item in part.items()}}
        return [to_json(item) for item in part] if isinstance(part, list | tuple) else np.asarray(part).tolist()

    text = json.dumps(to_json(value), separators=(",", ":")).encode()
    return struct.pack("<Q", len(text)) + text + arrays


def _decode(data: bytes) -> Any:
    """Raises `ValueError`, `TypeError` or `LookupError` for anything that `_encode` could not have written."""
    end = 8 + int.from_bytes(data[:8], "little")

    def from_json(part: Any) -> Any:
        if not isinstance(part, dict):
            return tuple(map(from_json, part)) if isinstance(part, list) else part
        ((name, content),) = part.items()
        if name == "array":
            kind, start, shape = content
            stored = np.frombuffer(data, _DTYPES[kind], math.prod(shape), end + start).reshape(shape)
            return stored.astype(float if kind in "fF" else stored.dtype)
        values = {key: from_json(item) for key, item in dict(content).items()}
        if name == "dict":
            return values
        fields = _fields(name)
        if not all(_matches_hint(item, fields[key][1]) for key, item in values.items()):
            raise TypeError(f"a field of {name} holds the wrong kind of value")
        return _NAME_TO_CLASS[name](**{fields[key][0]: item for key, item in values.items()})

    return from_json(json.loads(data[8:end]))


@cache
def _fields(stored_class: str) -> dict[str, tuple[str, Any]]:
    """By stored field name: the field's name in the code, and its type hint."""
    kind = _NAME_TO_CLASS[stored_class]
    hints = get_type_hints(kind)
    return {_STORED_NAMES.get(f"{kind.__name__}.{field}", field): (field, hints[field]) for field in hints}


def _matches_hint(value: Any, hint: Any) -> bool:
    if isinstance(hint, types.UnionType) or str(get_origin(hint)) == "typing.Union":
        return any(_matches_hint(value, option) for option in get_args(hint))
    kind = get_origin(hint) or hint
    if kind is tuple:
        return isinstance(value, tuple) and all(_matches_hint(item, get_args(hint)[0]) for item in value)
    return isinstance(value, (int, float) if kind is float else kind if isinstance(kind, type) else np.ndarray)
