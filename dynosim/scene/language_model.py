"""Parses sentences with a model behind an OpenAI-compatible endpoint. Replies are validated like any other input."""

import json
import re
import time
import urllib.error
import urllib.request
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC
from email.utils import parsedate_to_datetime
from http.client import HTTPException
from itertools import islice
from typing import Any

from pydantic import BaseModel, Field

from dynosim.core.errors import InputError
from dynosim.core.settings import Model, NonNegative, validated
from dynosim.scene.graph import SceneGraph
from dynosim.scene.sentence_parser import MAX_QUANTITY, Refusal, Statement

_THINK_TAG = "(?:think|thinking|thought)"
_HINT = "try another model"
_PARSE_PROMPT = """You keep a robot's map of a building up to date. The user reports what has changed.
Reply with JSON only: {"changes": [...], "reason": null}. Each change has "action" (added, moved or removed),
"object" (singular), "quantity" (a number, "the" or "all"), and "source_room", "target_room", "source_support" and
"target_support" (the furniture that it is on), each null unless stated. Use the labels below where they fit.
If the sentence is a question, negated, uncertain or about the future, give no changes and say why in "reason".
"""
_DECAY_PROMPT = """For each label, estimate the seconds after which such an object, in a building in use, has as likely
been moved as not. Reply with JSON only: {"seconds": {"label": number}}, with 0 for things that are never moved."""
_RETRIES = 3  # while the server is busy
_BUSY_STATUSES = (429, 503)  # Too Many Requests, and Service Unavailable
_FIRST_BACKOFF = 0.5  # seconds, doubled for each retry; used if the server sends no Retry-After
_MAX_REPLY_BYTES = 1 << 20  # far above any valid reply, to bound memory


class _ParseReply(BaseModel):
    changes: list[dict[str, Any]] | None = Field(None, max_length=MAX_QUANTITY)
    reason: str | None = None


class _HalfLifeReply(BaseModel):
    seconds: dict[str, NonNegative | None]


@dataclass(frozen=True, slots=True)
class LanguageModel:
    """A model behind an OpenAI-compatible endpoint, to pass to `tell`.

    Args:
        url: The base address, as in http://localhost:11434/v1.
        model: The model's name on that server.
        key: Sent as a bearer token, and never shown.
        timeout: Seconds to wait for each answer, and the total wait between retries while the server is busy.
    """

    url: str
    model: str
    key: str | None = field(default=None, repr=False)
    timeout: float = 30.0
    _options: dict[str, Any] = field(default_factory=lambda: {"temperature": 0}, init=False, repr=False, compare=False)

    def parse(self, sentence: str, graph: SceneGraph) -> list[Statement]:
        """The changes that a sentence states. Raises `Refusal` if there are none, and `InputError` for a bad reply."""
        labels = {"rooms": [room.label for room in graph.rooms], "objects": sorted({o.label for o in graph.objects})}
        reply = self._ask(_PARSE_PROMPT + json.dumps(labels), sentence, _ParseReply)
        if not reply.changes:
            raise Refusal(f"the language model found no change: {reply.reason or 'it gave no reason':.300}")
        known = (
            {k: v for k, v in entry.items() if k in Statement.model_fields and v is not None} for entry in reply.changes
        )
        return [validated(Statement, entry, f"{self.url}: its reply is unusable") for entry in known]

    def usual_stays(self, labels: Iterable[str]) -> dict[str, float]:
        """For each label that the model knows: seconds until the chance of a move is 0.5, or 0 for never."""
        wanted = sorted(set(labels))
        seconds = self._ask(_DECAY_PROMPT, json.dumps(wanted), _HalfLifeReply).seconds
        return {label: half_life for label in wanted if (half_life := seconds.get(label)) is not None}

    def _ask(self, instructions: str, question: str, schema: type[Model]) -> Model:
        messages = [{"role": "system", "content": instructions}, {"role": "user", "content": question}]
        answer = self._extract_json(self._request(messages), schema.model_fields)
        return validated(schema, answer, f"{self.url}: its reply is unusable")

    def _request(self, messages: list[dict[str, str]]) -> bytes:
        """The reply's body. `timeout` bounds each attempt, and also the total wait between attempts."""
        if not self.url.startswith(("http://", "https://")) or not 0 < self.timeout < 1e6:
            raise InputError(f"{self.url}: an endpoint needs an http(s) address, and a timeout above 0")
        body = json.dumps({"model": self.model, "messages": messages} | self._options).encode()
        waited, hint = 0.0, "check the address, the model and the key"
        for attempt in range(_RETRIES + 1):
            status, retry_after, reply = _post(self.url, body, self.key, self.timeout)
            if status < 300:
                return reply
            if status not in _BUSY_STATUSES:
                break
            wait = _parse_retry_after(retry_after, default=_FIRST_BACKOFF * 2**attempt)
            if attempt == _RETRIES:
                hint = f"it was asked {_RETRIES + 1} times, so try later"
            elif (waited := waited + wait) > self.timeout:
                hint = f"try again in {wait:.0f} s, or raise the timeout to wait for it"
                break
            else:
                time.sleep(wait)
        detail = _error_detail(reply, self.key)
        if status in (400, 422) and "temperature" in detail.lower() and self._options:
            self._options.clear()  # reasoning models accept only their default temperature
            return self._request(messages)
        raise InputError(f"{self.url}: answered {status}{f' ({detail})' if detail else ''}; {hint}")

    def _extract_json(self, reply: bytes, keys: Iterable[str]) -> dict[str, Any]:
        """The first JSON object with one of these keys. Reasoning blocks and surrounding prose are skipped."""
        try:
            text = json.loads(reply)["choices"][0]["message"]["content"]
            text = text if isinstance(text, str) else "".join(part.get("text", "") for part in text)
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            # Some gateways report an error with the status 200.
            detail = _error_detail(reply, self.key)
            raise InputError(f"{self.url}: its reply holds no answer ({detail}); {_HINT}") from None
        # The opening tag is missing if the chat template supplies it, and the closing tag if the reply is truncated.
        text = re.split(f"<{_THINK_TAG}>", re.split(f"</{_THINK_TAG}>", text)[-1])[0]
        for brace in islice(re.finditer("{", text), 100):
            with suppress(ValueError, RecursionError):
                if (answer := json.JSONDecoder().raw_decode(text, brace.start())[0]).keys() & set(keys):
                    return dict(answer)
        raise InputError(f"{self.url}: its reply is not the JSON that was asked for; {_HINT}")


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirect would send the key to a host that the user did not name."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def _error_detail(reply: bytes, key: str | None) -> str:
    """The server's error message on one line. The key, which some servers echo, is masked."""
    text = reply.decode(errors="replace")
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        found = re.sub(r"<[^<>]*>", " ", text)  # an HTML page from a proxy
    for _ in range(3):  # OpenAI has error.message; Ollama, error; FastAPI, detail; Gemini, a list of one
        if isinstance(found, dict):
            found = found.get("message") or found.get("error") or found.get("detail") or found
        elif isinstance(found, list) and len(found) == 1:
            found = found[0]
    text = found if isinstance(found, str) else json.dumps(found)
    text = text.replace(key, "***") if key else text
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())[:400]


def _parse_retry_after(retry_after: str | None, default: float) -> float:
    """The header holds a number of seconds, or a date (RFC 9110, section 10.2.3)."""
    if retry_after and re.fullmatch(r"\s*\d+(\.\d+)?\s*", retry_after):
        return float(retry_after)
    try:
        date = parsedate_to_datetime(retry_after or "")
    except (ValueError, OverflowError):
        return default
    return max(date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time(), 0.0)


def _post(url: str, body: bytes, key: str | None, timeout: float) -> tuple[int, str | None, bytes]:
    """The status, the Retry-After header and the body."""
    address = url.rstrip("/").removesuffix("/chat/completions") + "/chat/completions"
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {key}"} if key else {})
    deadline, reply = time.monotonic() + timeout, b""
    try:
        try:
            request = urllib.request.Request(address, body, headers)
            response = urllib.request.build_opener(_NoRedirects).open(request, timeout=timeout)
        except urllib.error.HTTPError as error:
            response = error
        with response:
            while len(reply) <= _MAX_REPLY_BYTES and (part := response.read1(65_536)):
                reply += part
                if time.monotonic() > deadline:  # a slow stream never triggers the socket's timeout
                    raise TimeoutError
            return response.status, response.headers.get("Retry-After"), reply
    except TimeoutError:
        raise InputError(f"{url}: gave no answer within {timeout:g} s; raise the timeout") from None
    except (OSError, HTTPException, ValueError) as error:
        cause = getattr(error, "reason", type(error).__name__)
        raise InputError(f"{url}: cannot be reached ({cause}); check the address") from None
