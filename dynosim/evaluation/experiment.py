"""What an evaluation compares: scenarios × variants × varied settings, each a condition with its own row."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import chain, product
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from dynosim.core.errors import InputError, warn
from dynosim.core.plugins import Plugin, check_is_plugin, name_of
from dynosim.core.settings import Settings, validated
from dynosim.formats.serialization import parse_yaml, read_yaml_mapping
from dynosim.planners.registry import warn_of_idle_settings
from dynosim.sim.scenarios.loading import (
    PLUGIN_KEYS,
    ScenarioLike,
    built_in_scenarios,
    dotted,
    in_suites,
    is_file_setting,
    load_scenario,
    without_numpy,
)
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.sim.scenarios.unused_keys import warn_of_unused_keys

_MAX_CONDITIONS = 10_000  # rows; catches a grid that is far too large before its scenarios are loaded
_Changes = Annotated[
    dict[str, Any], BeforeValidator(lambda block: dotted(block or {}) if isinstance(block, Mapping | None) else block)
]
_ONE_OR_MORE = BeforeValidator(lambda items: [items] if isinstance(items, str) else items or ())


class Variant(Settings):
    """One row of a comparison. Anything that it does not set comes from the scenario."""

    label: Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)]
    planner: Any = None  # a name or a class
    prior: Any = None
    settings: _Changes = Field(default_factory=dict)


class Experiment(Settings):
    """An experiment file."""

    version: int = Field(1, ge=1, le=1)
    scenarios: Annotated[tuple[str, ...], _ONE_OR_MORE] = ()
    episodes: int | None = None
    seed: int | None = None
    settings: _Changes = Field(default_factory=dict)
    vary: _Changes = Field(default_factory=dict)
    variants: Annotated[tuple[Variant, ...], _ONE_OR_MORE] = ()


@dataclass(frozen=True, slots=True)
class Condition:
    """One row of the summary: a resolved scenario that is run on every seed."""

    scenario: Scenario
    labels: dict[str, Any]  # scenario, planner, prior, variant, varied and settings; copied into each episode's row
    source: str | None  # the name or file that `dynosim run` would take


def condition_name(labels: Mapping[str, Any]) -> str:
    varied = (f"{key}={json.dumps(value)}" for key, value in sorted((labels.get("varied") or {}).items()))
    return " / ".join(
        filter(None, [labels["scenario"], labels["planner"], labels["prior"], labels.get("variant"), *varied])
    )


def is_experiment(source: object) -> bool:
    is_file = isinstance(source, str | Path) and source not in built_in_scenarios() and Path(source).is_file()
    return is_file and bool({"variants", "scenarios", "vary"} & read_yaml_mapping(Path(str(source))).keys())


def load_experiment(path: Path) -> Experiment:
    """Read an experiment file. Its paths are resolved against its own folder."""
    experiment = validated(Experiment, read_yaml_mapping(path), str(path))

    def resolve(key: str, value: Any) -> Any:
        if is_file_setting(key, value):
            return str(path.parent / Path(value).expanduser())
        if key in PLUGIN_KEYS and isinstance(value, str) and ":" in value:
            check_is_plugin(value, f"{path}: {key}")
        return value

    def resolve_all(changes: Mapping[str, Any]) -> dict[str, Any]:
        return {key: resolve(key, value) for key, value in changes.items()}

    def resolve_scenario(name: str) -> str:
        file = path.parent / Path(name).expanduser()
        is_a_name = name in built_in_scenarios() | in_suites() or not (file.suffix or file.is_file())
        return name if is_a_name else str(file)

    def resolve_variant(variant: Variant) -> Variant:
        plugins = resolve_all({"planner": variant.planner, "prior": variant.prior})
        return variant.model_copy(update=plugins | {"settings": resolve_all(variant.settings)})

    changes = {
        "scenarios": [resolve_scenario(name) for name in experiment.scenarios],
        "settings": resolve_all(experiment.settings),
        "vary": {
            key: [resolve(key, value) for value in _as_list(f"{path}: vary: {key}", values)]
            for key, values in experiment.vary.items()
        },
        "variants": [resolve_variant(variant) for variant in experiment.variants],
    }
    return experiment.model_copy(update=changes)


def parse_vary(assignments: Iterable[str]) -> dict[str, list[Any]]:
    """`a.b=1,2,3` strings, whose values are the items of a YAML list."""
    varied: dict[str, list[Any]] = {}
    for assignment in assignments:
        key, equals, values = (part.strip() for part in assignment.partition("="))
        if not (equals and values and all(key.split("."))):
            raise InputError(f"--vary {assignment}: write key=a,b,c, as in crowd.count=5,10,15")
        if key in varied:
            warn(f"--vary {key} is given twice; the values of both are run")
        varied[key] = [*varied.get(key, ()), *parse_yaml(f"[{values}]", f"--vary {key}")]
    return varied


def build_conditions(
    sources: Sequence[ScenarioLike],
    variants: Sequence[Variant | Mapping[str, Any]],
    planners: Sequence[str | type],
    priors: Sequence[str | type],
    overrides: Mapping[str, Any],
    vary: Mapping[str, Any],
) -> dict[str, Condition]:
    """The conditions by name, in the order of the table's rows."""
    if not sources:
        raise InputError("name at least one scenario")
    rows = _variant_rows(variants, _drop_duplicates("planner", planners), _drop_duplicates("prior", priors))
    sizes = (len(values) for values in vary.values() if isinstance(values, Sized) and not isinstance(values, str))
    if len(sources) * len(rows) * math.prod(sizes) > _MAX_CONDITIONS:
        raise InputError(f"that makes over {_MAX_CONDITIONS:,} rows; vary fewer keys or values at a time")
    grid = {key: _drop_duplicates(key, _as_list(f"vary: {key}", values)) for key, values in vary.items()}
    _check_class_names(chain(overrides.values(), *grid.values(), *(changes.values() for _, changes in rows)))
    for key in grid:
        if key in overrides or any(key in changes for _, changes in rows):
            warn(f"{key} is both set and varied; the varied values are used")
    for key in overrides:
        if key not in grid and all(key in changes for _, changes in rows):
            warn(f"{key} is set for all rows, but each row sets it again; the rows' own values are used")
    combinations = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    conditions: dict[str, Condition] = {}
    names: set[str] = set()
    for source in sources:
        base = load_scenario(source, overrides)
        if base.name in names:
            raise InputError(f"two scenarios are called '{base.name}'; give one of them another 'name'")
        names.add(base.name)
        source_name = str(source) if isinstance(source, str | Path) else None
        for (label, changes), varied in product(rows, combinations):
            given = {key: without_numpy(value) for key, value in {**overrides, **changes, **varied}.items()}
            scenario = _load_variant(source, given, label)
            settings = {key: value for key, value in given.items() if key not in ("planner", "prior")}
            labels = {"scenario": base.name, "planner": scenario.planner, "prior": scenario.prior, "variant": label}
            labels = as_json_data(labels | {"varied": varied, "settings": settings})
            conditions[condition_name(labels)] = Condition(scenario, labels, source_name)
    _warn_of_unused_settings(conditions.values(), [*overrides, *grid])
    return conditions


def _variant_rows(
    variants: Sequence[Variant | Mapping[str, Any]], planners: Sequence[Any], priors: Sequence[Any]
) -> list[tuple[str | None, dict[str, Any]]]:
    """Each row's label and changes: first the variants, and then every planner with every prior."""
    checked = [validated(Variant, variant, f"variant {number}") for number, variant in enumerate(variants, 1)]
    labels = [variant.label for variant in checked]
    for label in (label for label in labels if labels.count(label) > 1):
        raise InputError(f"two variants are labelled '{label}'; give each a label of its own")
    rows: list[tuple[str | None, dict[str, Any]]] = [
        (each.label, each.settings | _plugin_changes(each.planner, each.prior)) for each in checked
    ]
    if planners or priors or not rows:
        rows += [
            (None, _plugin_changes(planner, prior)) for planner, prior in product(planners or [None], priors or [None])
        ]
    return rows


def _load_variant(source: ScenarioLike, changes: Mapping[str, Any], label: str | None) -> Scenario:
    try:
        return load_scenario(source, changes)
    except InputError as error:
        if label is None:
            raise
        raise InputError(f"variant '{label}': {error}") from None


def _check_class_names(values: Iterable[Any]) -> None:
    """Result rows and workers identify a notebook's class only by its name, so the names must differ."""
    classes = {value for value in values if isinstance(value, type)}
    if len(set(map(name_of, classes))) < len(classes):
        raise InputError("two different classes have the same name; rename one, or make their difference a parameter")


def _plugin_changes(planner: Any, prior: Any) -> dict[str, Any]:
    return {key: value for key, value in {"planner": planner, "prior": prior}.items() if value is not None}


def _as_list(location: str, values: Any) -> list[Any]:
    listed = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(listed, list | tuple | range) or not listed:
        raise InputError(f"{location} needs a list of values, as in [5, 10]")
    return [value.tolist() if hasattr(value, "tolist") else value for value in listed]


def _drop_duplicates(key: str, values: Any) -> list[Any]:
    unique: list[Any] = []
    for value in [values] if isinstance(values, str | type | Plugin) else values:
        if value in unique:
            warn(f"{key}: {as_json_data(value)} is given twice, and runs once")
        else:
            unique.append(value)
    return unique


def as_json_data(value: Any) -> Any:
    return json.loads(json.dumps(value, default=lambda part: name_of(part) if isinstance(part, type) else str(part)))


def _warn_of_unused_settings(conditions: Iterable[Condition], shared: Sequence[str]) -> None:
    """A shared setting must affect at least one condition, and a variant's setting must affect that variant."""
    by_owner: dict[str | None, list[Condition]] = {None: list(conditions)}
    for condition in by_owner[None]:
        if (label := condition.labels["variant"]) is not None:
            by_owner.setdefault(label, []).append(condition)
    for owner, group in by_owner.items():
        own = dict.fromkeys(key for each in group for key in each.labels["settings"] if key not in shared)
        keys = list(dict.fromkeys(shared) if owner is None else own)
        warn_of_idle_settings(keys, sorted({each.scenario.planner for each in group}))
        warn_of_unused_keys([each.scenario for each in group], keys, in_files=owner is None)
