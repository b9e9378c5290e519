"""The values that a search may give to each scenario key: parsing, and checks against the scenarios."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from inspect import Parameter
from typing import Any

from dynosim.core.errors import DynosimWarning, InputError, suggest
from dynosim.core.plugins import declared_parameters, reads
from dynosim.evaluation.experiment import as_json_data
from dynosim.formats.serialization import parse_yaml
from dynosim.jobs.shipping import scenario_data
from dynosim.planners.registry import PLANNERS, planner_class, warn_of_idle_settings
from dynosim.sim.scenarios.loading import value_at, without_numpy
from dynosim.sim.scenarios.scenario import Scenario
from dynosim.sim.scenarios.unused_keys import warn_of_unused_keys

Values = dict[str, Any]  # by scenario key
Loader = Callable[[Values], list[Scenario]]  # gives every scenario of the search, with these values set

_FORMS = "write KEY=LOW:HIGH, KEY=LOW:HIGH:log or KEY=A,B,C"
_CUSTOM = "planners.custom."
_MAX_NUMBER = 1e15  # beyond this, a float no longer holds every integer
_DIGITS = 3  # significant digits of a proposed number; on a linear scale, of the range's width


@dataclass(frozen=True, slots=True)
class Range:
    kind: str  # float, integer or choice
    values: tuple[Any, ...]  # the two ends, or the choices
    log: bool = False

    def contains(self, value: Any) -> bool:
        if self.kind == "choice":
            return value in self.values
        is_of_kind = _is_number(value) and (self.kind == "float" or isinstance(value, int))
        return is_of_kind and self.values[0] <= value <= self.values[1]

    def rounded(self, value: float) -> float:
        low, high = self.values
        decimals = _DIGITS - math.ceil(math.log10(value if self.log and high > 2 * low else high - low))
        return min(max(round(value, decimals), low), high)


def split_assignments(assignments: Iterable[str], flag: str, form: str = _FORMS) -> dict[str, str]:
    """`KEY=TEXT` strings as a dictionary."""
    texts: dict[str, str] = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.partition("="))
        if not (text and all(key.split("."))):
            raise InputError(f"{flag} {assignment}: {form}")
        if key in texts:
            raise InputError(f"{flag} {key} is given twice; keep one")
        texts[key] = text
    return texts


def parse_range(key: str, given: Any) -> Range:
    """From the command line's text, a tuple of two ends and optionally "log", or a list of choices."""
    place = f"--range {key}={given}"
    if isinstance(given, str):
        parts = tuple(map(_as_number, given.split(":")))
        has_ends = ":" in given and ("," not in given or _is_number(parts[0]))  # a plug-in's name has a colon too
        given = parts if has_ends else parse_yaml(f"[{given}]", place)
    if isinstance(given, list):
        choices = as_json_data([without_numpy(choice) for choice in given])
        if any(isinstance(choice, str) and re.fullmatch(r"[-+\d.]+:[-+\d.]+", choice) for choice in choices):
            raise InputError(f"{place}: {_FORMS}; write decimals with a point")
        if len(choices) < 2 or any(choices.count(choice) > 1 for choice in choices):
            raise InputError(f"{place}: {_FORMS}, with two or more different choices")
        return Range("choice", tuple(choices))
    ends = list(map(without_numpy, given[:2])) if isinstance(given, tuple) and given[2:] in ((), ("log",)) else []
    if len(ends) != 2 or not all(map(_is_number, ends)):
        raise InputError(f"{place}: {_FORMS}; LOW and HIGH are finite numbers")
    low, high = ends
    if low >= high:
        raise InputError(f"{place}: LOW must be below HIGH; to fix a value, use --set")
    if given[2:] and low <= 0:
        raise InputError(f"{place}: a log range needs a LOW above 0")
    return Range("integer" if isinstance(low + high, int) else "float", (low, high), log=bool(given[2:]))


def fit_ranges(ranges: Mapping[str, Range], load: Loader) -> tuple[dict[str, Range], dict[str, list[Scenario]]]:
    """Check every end and choice. Returns the ranges with their keys' number types, and the scenarios checked."""
    fitted, checked = {}, dict[str, list[Scenario]]()
    for key, span in ranges.items():
        if key in ("name", "description", "version"):
            raise InputError(f"--range {key}: has no effect on an episode; search another key")
        loaded = [_load_with(key, value, ranges, load) for value in span.values]
        checked |= {f"{key}={value}": each for value, each in zip(span.values, loaded, strict=True)}
        fitted[key] = span if span.kind == "choice" else _with_number_type(key, span, loaded[0][0])
    scenarios = [scenario for each in checked.values() for scenario in each]
    with warnings.catch_warnings(action="error", category=DynosimWarning):
        try:
            warn_of_idle_settings(ranges, sorted({scenario.planner for scenario in scenarios}))
            warn_of_unused_keys(scenarios, ranges, in_files=False)
        except DynosimWarning as warning:
            raise InputError(f"--range {warning}") from None
    for key in (key for key in ranges if key.startswith(_CUSTOM)):
        _check_custom_key(key, {scenario.planner for scenario in scenarios})
    return fitted, checked


def default_values(keys: Iterable[str], load: Loader) -> Values:
    """What each key is without tuning. A key is left out if no single value gives the same scenarios."""
    scenarios, defaults = load({}), {}
    for key in keys:
        value = _value_of(key, scenarios[0])
        try:
            if key.startswith(_CUSTOM):
                is_same = all(_value_of(key, scenario) == value for scenario in scenarios)
            else:
                is_same = list(map(scenario_data, load({key: value}))) == list(map(scenario_data, scenarios))
        except InputError:
            continue
        if is_same and (isinstance(value, str | bool) or _is_number(value)):
            defaults[key] = value
    return defaults


def _load_with(key: str, value: Any, ranges: Mapping[str, Range], load: Loader) -> list[Scenario]:
    """A value may be valid only together with other keys' values, so it is also tried with their ends."""
    errors = []
    for others in ({}, *({name: span.values[end] for name, span in ranges.items()} for end in (0, -1))):
        try:
            return load(others | {key: value})
        except InputError as error:
            errors.append(error)
    raise InputError(f"--range {key}: {errors[0]}")


def _with_number_type(key: str, span: Range, scenario: Scenario) -> Range:
    """`0:1` means any number between them, unless the key takes only integers. `scenario` has the key set."""
    parameter = _custom_parameter(key, scenario.planner)
    if parameter is None:
        is_integer = isinstance(_value_of(key, scenario), int) and (".custom." not in key or span.kind == "integer")
    else:
        is_float = isinstance(parameter.default, float) or "float" in str(parameter.annotation)
        is_integer = span.kind == "integer" and not is_float
    number = int if is_integer else float
    return replace(span, kind="integer" if is_integer else "float", values=tuple(map(number, span.values)))


def _value_of(key: str, scenario: Scenario) -> Any:
    value = value_at(scenario_data(scenario), key)
    if value is None and (parameter := _custom_parameter(key, scenario.planner)):
        return scenario.planners.custom.get(parameter.name, parameter.default)
    is_fixed_pair = isinstance(value, list) and len(value) == 2 and value[0] == value[1]  # as crowd.count is stored
    return value[0] if is_fixed_pair else value


def _custom_parameter(key: str, planner: str) -> Parameter | None:
    if not key.startswith(_CUSTOM):
        return None
    kind = planner_class(planner)
    return declared_parameters(kind).get(key.removeprefix(_CUSTOM).removeprefix(f"{kind.__name__}."))


def _check_custom_key(key: str, planners: set[str]) -> None:
    """A planner is made only in a worker, so without this check a misspelt parameter would use up the budget."""
    names: list[str] = []
    for kind in (planner_class(name) for name in sorted(planners) if name not in PLANNERS):
        declared = declared_parameters(kind)
        name = key.removeprefix(_CUSTOM).removeprefix(f"{kind.__name__}.").partition(".")[0]
        takes_any = reads(kind, "custom") or any(each.kind == each.VAR_KEYWORD for each in declared.values())
        if name in declared or takes_any:
            return
        names += declared
    hint = suggest(key.rpartition(".")[2], names) if names else "give its __init__ a keyword parameter of that name"
    raise InputError(f"--range {key}: {' or '.join(sorted(planners))} has no such parameter; {hint}")


def _as_number(text: str) -> float | str:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return text.strip()


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= _MAX_NUMBER
