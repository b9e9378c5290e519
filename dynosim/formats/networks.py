"""A user's ONNX file, with a card of settings in its metadata."""

import json
from pathlib import Path
from typing import Any

from dynosim.core.errors import InputError
from dynosim.core.inference import open_session
from dynosim.formats.files import check_version


def open_network(
    data: bytes, source: Path, *, key: str, version: int, kind: str, advice: str
) -> tuple[Any, dict[str, Any]]:
    """The session, and the card under `key`, of `version` at most. Errors name `source` and the `kind` of network."""
    try:
        session = open_session(data)
    except Exception:  # onnxruntime's errors have no common base class
        raise InputError(f"{source}: is not an ONNX model, or is truncated; {advice}") from None
    try:
        card = dict(json.loads(session.get_modelmeta().custom_metadata_map[key]))
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{source}: is an ONNX model, but not a {kind}; {advice}") from None
    check_version(card.get("version"), version, source)
    return session, card
