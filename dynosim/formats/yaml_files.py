"""YAML, as plain data of bounded size."""

import re
from pathlib import Path
from typing import Any

import yaml

from dynosim.core.errors import InputError
from dynosim.formats.files import decode, read_bytes

MAX_BYTES = 32 << 20
MAX_DEPTH = 40
MAX_VALUES = 2_000_000  # with every alias written out

_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Base):
    """Refuses a key given twice, where PyYAML would silently keep the last."""

    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        if not hasattr(node, "checked"):  # merging `<<` rightly repeats keys, so look only before that
            seen = set()
            for key, _ in node.value:
                if isinstance(key, yaml.ScalarNode) and key.value in seen:
                    raise yaml.MarkedYAMLError(None, None, f"'{key.value}' is given twice", key.start_mark)
                seen.add(key.value if isinstance(key, yaml.ScalarNode) else None)
            node.checked = True  # type: ignore[attr-defined]
        super().flatten_mapping(node)


# YAML 1.1 reads 1e3 as text; people mean a number.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)
# It also reads 010 as 8 and 1:30 as 90, which nobody means.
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
    except (
        yaml.YAMLError,
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
    ) as error:  # the last three from bad tags
        raise InputError(f"{source}: not valid YAML: {(str(error).splitlines() or [''])[0]:.200}") from None


def read_yaml_mapping(path: Path) -> dict[str, Any]:
    content = parse_yaml(decode(read_bytes(path, MAX_BYTES), path), str(path))
    if not isinstance(content, dict):
        found = "is empty" if content is None else "holds something else"
        raise InputError(f"{path}: expected 'key: value' lines, but the file {found}")
    return content


def _check_size(text: str, source: str) -> None:
    """From the parser's events, before anything is built."""
    total, sizes = 0, dict[str | None, int]()
    open_blocks: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Base):
        if isinstance(event, yaml.CollectionStartEvent):
            open_blocks.append((event.anchor, total))
            sizes[event.anchor] = MAX_VALUES  # a block that holds itself has no end
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_blocks.pop()
            sizes[anchor] = total - before
        total += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else isinstance(event, yaml.NodeEvent)
        if total > MAX_VALUES or len(open_blocks) > MAX_DEPTH:
            limit = (
                f"{MAX_VALUES:,} values, counting what aliases stand for"
                if total > MAX_VALUES
                else f"{MAX_DEPTH} levels"
            )
            raise InputError(f"{source}: is past the limit of {limit}; simplify it")
