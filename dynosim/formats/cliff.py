"""CLiFF maps: the XML of cliffmap_ros, and the two CSV layouts of the authors' Python code."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from dynosim.core.arrays import Floats
from dynosim.core.errors import InputError, suggest
from dynosim.formats.files import decode, write_text
from dynosim.formats.tables.delimited import parse_text
from dynosim.formats.tables.table import Heading, Table

# The CSV columns. hh, hs, sh and ss are the covariance of heading and speed.
LAYOUTS = {
    "online": ("x", "y", "speed", "heading", "ss", "hs", "sh", "hh", "weight", "count"),
    "lhmp": ("x", "y", "heading", "speed", "hh", "hs", "sh", "ss", "weight", "p", "q"),
}
MAX_LOCATIONS = 4_000_000  # bounds the size of the XML, which is a dense grid
_COMPONENT_COLUMNS = ("weight", "heading", "speed", "hh", "hs", "ss")
_COMPONENT_TAGS = ("P", "M/th", "M/r", "Cov/e_11", "Cov/e_12", "Cov/e_22")  # the same fields in the XML


@dataclass(frozen=True, slots=True)
class CliffMap:
    """One row per component."""

    step: float  # metres between locations
    positions: Floats  # (R, 2)
    components: Floats  # (R, 6): weight, heading, speed, and the covariance's hh, hs, ss
    counts: Floats  # (R,), NaN where the file has none
    ratios: Floats  # (R, 2): p and q, NaN where the file has none


def parse(data: bytes, path: Path) -> CliffMap:
    text = decode(data, path).lstrip()
    found = _parse_xml(text, path) if text.startswith("<") else _parse_csv(text, path)
    used = found.components[:, 0] > 0
    if not used.any():
        raise InputError(f"{path}: holds no distribution with any weight; is it a CLiFF map?")
    if (found.components[:, [0, 3, 5]] < 0).any():
        raise InputError(f"{path}: holds a negative weight or variance; are its columns those of a CLiFF map?")
    if max(np.abs(found.positions).max(), np.abs(found.components).max()) > 1e9:
        raise InputError(f"{path}: holds a number beyond a billion; are its columns those of a CLiFF map?")
    return CliffMap(found.step, found.positions[used], found.components[used], found.counts[used], found.ratios[used])


def write(flow: CliffMap, path: Path, *, layout: str, overwrite: bool) -> None:
    if layout not in LAYOUTS:
        raise InputError(f"unknown CSV layout '{layout}'; {suggest(layout, LAYOUTS)}")
    if not len(flow.positions):
        raise InputError(f"{path}: the flow map is empty, and a CLiFF map cannot be; save it as .npz")
    columns = dict(zip(_COMPONENT_COLUMNS, flow.components.T, strict=True))
    columns |= {"x": flow.positions[:, 0], "y": flow.positions[:, 1], "p": flow.ratios[:, 0], "q": flow.ratios[:, 1]}
    columns |= {"heading": columns["heading"] % math.tau, "sh": columns["hs"], "count": np.ceil(flow.counts)}
    if path.suffix.lower() == ".xml":
        text = _to_xml(flow, columns, path)
    else:
        rows = np.column_stack([columns[name] for name in LAYOUTS[layout]]).tolist()
        text = "".join(",".join(f"{value:.12g}" for value in row) + "\n" for row in rows)
    write_text(path, text, overwrite=overwrite)


def _parse_xml(text: str, path: Path) -> CliffMap:
    if re.search(r"<!(DOCTYPE|ENTITY)", text):
        raise InputError(f"{path}: has a document type, whose entities could expand without limit; remove it")
    try:
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text))  # it is decoded already
    except ElementTree.ParseError as error:
        raise InputError(f"{path}: is truncated, or not XML ({error})") from None
    if root.tag != "map" or root.find("locations") is None:
        raise InputError(f"{path}: is not a CLiFF map, which has <locations> within <map>")
    rows = []
    for number, location in enumerate(root.iterfind("locations/location"), 1):
        place = f"{path}, location {number}"
        for distribution in location.iterfind("distribution"):
            position = [_read_number(location, f"pose/{axis}", place) for axis in "xy"]
            ratios = [_read_number(location, name, place, default=1.0) for name in "pq"]
            rows.append([*position, *(_read_number(distribution, tag, place) for tag in _COMPONENT_TAGS), *ratios])
    table = np.array(rows).reshape(-1, 10)
    step = _read_number(root, "parameters/step", str(path))
    return CliffMap(step, table[:, :2], table[:, 2:8], np.full(len(table), np.nan), table[:, 8:])


def _read_number(parent: ElementTree.Element, tag: str, place: str, default: float | None = None) -> float:
    """If the tag is repeated, the last one that is not empty is used."""
    texts = [text for element in parent.iterfind(tag) if (text := (element.text or "").strip())]
    if not texts and default is not None:
        return default
    try:
        if math.isfinite(value := float(texts[-1].replace(",", "."))):
            return value
    except (IndexError, ValueError):
        pass
    raise InputError(f"{place}: <{tag}> is missing, or not a finite number; fix it")


def _is_header(headings: Collection[Heading]) -> bool:
    return {"x", "y"} <= {heading.name for heading in headings}


def _parse_csv(text: str, path: Path) -> CliffMap:
    table = parse_text(text, path, _is_header)
    names, first = _csv_layout(table)
    columns = {name: table.numbers(index, name) for index, name in enumerate(names, first)}
    if not np.allclose(columns["hs"], columns["sh"], rtol=1e-2, atol=1e-4):
        raise InputError(f"{path}: its covariances are not symmetric; the columns must be {', '.join(names)}")
    unknown = np.full(len(columns["x"]), np.nan)
    positions = np.column_stack([columns["x"], columns["y"]])
    gaps = np.concatenate([np.diff(np.unique(axis.round(6))) for axis in positions.T])
    return CliffMap(
        round(float(gaps.min()), 6) if len(gaps) else 1.0,
        positions,
        np.column_stack([columns[name] for name in _COMPONENT_COLUMNS]),
        columns.get("count", unknown),
        np.column_stack([columns.get(name, unknown) for name in "pq"]),
    )


def _csv_layout(table: Table) -> tuple[list[str], int]:
    """The names of the map's columns, and the index of the first. A row index may come before it."""
    titles = [heading.name for heading in table.headings or ()]
    first = titles.index("x") if "x" in titles else 0
    names = next((list(names) for names in LAYOUTS.values() if len(names) == len(table.columns) - first), None)
    if names is None:
        raise InputError(
            f"{table.path}: has {len(table.columns)} columns, where a CLiFF map has 10 or 11; "
            "to make a map from trajectories, use 'dynosim flow fit'"
        )
    third = titles[first + 2] if titles else ""
    if third in ("speed", "velocity", "heading", "motion_angle", "direction"):  # titles override the column count
        names[:8] = LAYOUTS["online" if third in ("speed", "velocity") else "lhmp"][:8]
    return names, first


def _to_xml(flow: CliffMap, columns: dict[str, Floats], path: Path) -> str:
    """cliffmap_ros indexes its locations as a full grid, so the empty ones are written too."""
    low = flow.positions.min(axis=0)
    cells = np.round((flow.positions - low) / flow.step).astype(np.int64)
    width, height = (cells.max(axis=0) + 1).tolist()
    if width * height > MAX_LOCATIONS:
        raise InputError(f"{path}: the XML would hold {width * height:,} locations; write .csv, which is sparse")
    rows_at: dict[tuple[int, int], list[int]] = {}
    for row, (grid_x, grid_y) in enumerate(cells.tolist()):
        rows_at.setdefault((grid_x, grid_y), []).append(row)

    root = ElementTree.Element("map", version="0.1")
    (x_min, y_min), (x_max, y_max) = low, low + flow.step * np.array([width - 1, height - 1])
    extent = {"x_min": x_min, "x_max": x_max, "y_min": y_min, "y_max": y_max}
    _add_element(root, "parameters", **extent, step=flow.step, radious=flow.step, wind=1)
    locations = ElementTree.SubElement(root, "locations")
    for number, (grid_x, grid_y) in enumerate(np.ndindex(width, height), 1):
        rows = rows_at.get((grid_x, grid_y), [])
        p, q = flow.ratios[rows[0]] if rows else (0.0, 0.0)
        location = _add_element(locations, "location", id=number, p=p, q=q)
        _add_element(location, "pose", x=x_min + grid_x * flow.step, y=y_min + grid_y * flow.step)
        for row in rows:
            weight, heading, speed, hh, hs, ss = (columns[name][row] for name in _COMPONENT_COLUMNS)
            distribution = _add_element(location, "distribution", Cluster=-1, P=weight)
            _add_element(distribution, "M", th=heading, r=speed)
            _add_element(distribution, "Cov", e_11=hh, e_12=hs, e_21=hs, e_22=ss)
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"


def _add_element(parent: ElementTree.Element, tag: str, **numbers: float) -> ElementTree.Element:
    element = ElementTree.SubElement(parent, tag)
    for name, value in numbers.items():
        ElementTree.SubElement(element, name).text = f"{value:.12g}"
    return element
