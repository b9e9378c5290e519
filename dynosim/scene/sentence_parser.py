"""The offline parser, from an English sentence to statements. It refuses any sentence that it cannot read for certain.

The grammar is a set of regular expressions over lower-case words.
"""

import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from pydantic import Field

from dynosim.core.settings import Settings
from dynosim.scene.graph import SceneGraph
from dynosim.scene.labels import OBJECT_SYNONYMS, ROOM_SYNONYMS, normalise_label, singular_forms
from dynosim.scene.nodes import Action

MAX_QUANTITY = 100  # objects or statements per sentence, to bound the work that one sentence can cause
_MAX_LENGTH = 1000  # characters, to bound the time of the regular expressions


def _any_of(*phrases: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{'|'.join(phrases)})\b")


_CONTRACTIONS = {
    r"\bwon't\b": "will not",
    r"n't\b": " not",
    r"'ll\b": " will",
    r"'(ve|d)\b": " have",
    r"'(re|m)\b": " are",
    r"\b(there|it|that)'s\b": r"\1 is",
    r"'s (?=(gone|now|been|in|on|missing|no longer)\b)": " is ",
    r"'s?(?=\s|$)": "",
}
# An explanation or a purpose, to the end of its clause.
_EXPLANATION = re.compile(
    r"\b(?:because|since|so that|so (?=\w+ (?:can|could|would))|as (?=it|they|i|we)|in order to|for (?=\w)"
    r"|to (?=(?:read|wash|clean|dry|charge|eat|drink|use|make|keep|get|watch)\b)).*?"
    r"(?=[.;]|,? (?:and|then|but) (?:then |also )?(?:i|we|he|she|\w+ed|put|took|ate|threw|left|bought)\b|$)"
)
_REFUSED_PATTERNS = (
    (_any_of("not", "never", "nobody", "no one", "nothing", "neither", "none", r"no(?! longer| more)", "cannot",
             "didnt", "havent", "hasnt", "isnt", "wasnt", "dont", "without", "failed to", "forgot to", "refused to"),
     "the sentence is negated"),
    (_any_of("will", "shall", "going to", "gonna", "about to", r"plan\w* to", r"want\w*", r"need\w* to", "have to",
             "meant to", "tried to", "tomorrow", "later on", "soon", "should", "would", "please", "let"),
     "the sentence is about a wish or the future, not about a completed change"),
    (_any_of("maybe", "perhaps", "might", "may", "could", "probably", "possibly", "if", "whether", "think", "thought",
             "guess", "almost", "nearly", "either", "or", "unless", "except", "somewhere", "wish", "used to"),
     "the sentence is uncertain"),
    (re.compile(r"\?|^(?:did|do|does|have|has|is|are|was|can|where|who|what|when|why|how)\b"),
     "the sentence is a question"),
    (re.compile(r"^(?:move|take|bring|remove|add|throw|eat|pick|place|carry|get|go|fetch)\b"),
     "the sentence is a request"),
)  # fmt: skip

# Verbs by kind. For `put`, `took` and `is`, the action depends on the rest of the clause.
_VERBS = {
    "removed": _any_of(
        r"(?:got|gotten) rid of", "disposed of", "used up", r"(?:threw|thrown|tossed|chucked|gave|given) (?:away|out)",
        r"(?:took|taken|cleared) away", "ate(?: up)?", "eaten", "drank", "drunk", "consumed", "removed", "sold",
        "finished(?: eating| off)?", "discarded", "binned", "trashed", "dumped", "ditched", "donated", "recycled",
        "destroyed", "deleted", "scrapped", "stole", "stolen", "disappeared", "vanished", "gone", "missing",
        "no longer", "no more",
    ),
    "added": _any_of(
        "added", "bought", "purchased", "installed", "acquired", "received", "delivered", "appeared",
        "there (?:is|are)", r"(?:got|gotten|have|has)(?= (?:a|an|another|new)\b)",
    ),
    "moved": _any_of(
        "moved", "relocated", "shifted", "transferred", "carried", "pushed", "pulled", "dragged", "rolled", "slid",
        "returned", "wheeled", "transported", "went", "ended up",
    ),
    "took": _any_of(
        "took", "taken", "grabbed", "picked(?: up)?", "fetched", "threw", "thrown", "tossed", "gave", "given",
    ),
    "put": _any_of(
        "put", "placed", "left", "set(?: down| up)?", "dropped(?: off)?", "laid", "brought", "hung", "stored", "stuck",
    ),
    "is": _any_of(r"(?:is|are|sits|stands|lies)(?= (?:\w+ )?(?:in|on|at|by|under|beside|next to|near)\b)"),
}  # fmt: skip
_AWAY = _any_of("away", "out(?! of)", r"(?:in|into|to) (?:the )?(?:trash|bin|garbage|rubbish|recycling)(?: can| bin)?")
_RELATIVE_CLAUSE = _any_of(r"(?:that|which) (?:was|were|is|are|had been)(?: lying| sitting| standing)?")
_CLAUSE_SEPARATOR = re.compile(r"[.;,!]|\b(?:and|then|but|plus|as well as|after that|afterwards)\b")

_FROM = ("from", "off of", "off", "out of")
_TO = ("into", "onto", "on to", "over to", "to")
_AT = ("on top of", "in front of", "next to", "close to", "inside", "beside", "behind", "underneath", "under", "near",
      "in", "on", "at", "by", "of")  # fmt: skip
_PREPOSITION = re.compile(rf"\b({'|'.join(sorted((*_FROM, *_TO, *_AT), key=len, reverse=True))})\b")

_PASSIVE = _any_of("was", "were", "been", "got", "is", "are")
_SPEAKER = _any_of("i", "we", "he", "she", "they", "you", "someone", "somebody")
_FILLER = _any_of(
    r"(?:this|last|in the) (?:morning|afternoon|evening|night|week)", r"\w+ (?:\w+s|while|hour|minute|moment) ago",
    "by the way", "just", "now", "also", "already", "earlier", "today", "yesterday", "recently", "back", "again", "too",
    "finally", "currently", "accidentally", "over(?! to)", "down", "up", "upstairs", "downstairs", "hey", "hi", "hello",
    "ok", "okay", "robot", "fyi", "oh", "so", "have", "has", "had", "been", "was", "were", "is", "are", "got", "there",
    "anymore", "instead", "lying", "sitting", "standing", "home", "first",
)  # fmt: skip
_DEFINITE = frozenset(["the", "my", "our", "your", "his", "her", "their", "that", "this", "those", "these"])
_PRONOUNS = frozenset(["it", "them", "they"])
_NUMBERS = {"a": 1, "an": 1, "another": 1, "both": 2, "couple": 2, "pair": 2} | {
    word: number
    for number, word in enumerate(["one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"], 1)
}
_VAGUE_QUANTITIES = frozenset(["some", "several", "few", "many", "most"])
_PARTS = frozenset(["arm", "armrest", "top", "edge", "corner", "side", "end", "drawer"])  # of furniture


class Refusal(Exception):
    """The reason why a sentence changes nothing."""


class Statement(Settings):
    """One change, in the speaker's words."""

    action: Action | Literal["put"]  # `put` moves the object if the graph has it, and adds it otherwise
    object: str = Field(min_length=1, max_length=100)
    quantity: int | Literal["the", "all"] = "the"  # `the` must match exactly one object
    source_room: str | None = None
    target_room: str | None = None
    source_support: str | None = None
    target_support: str | None = None


@dataclass(frozen=True, slots=True)
class _Noun:
    name: str
    quantity: int | str
    is_new: bool  # true for `a book`, false for `the book`
    room: str | None = None  # `the kitchen table`


@dataclass(slots=True)
class _Location:
    role: str | None  # `source` or `target`, if the preposition implies one
    room: str | None = None
    support: str | None = None


@dataclass(slots=True)
class _Clause:
    verb: str | None
    noun: _Noun | None
    locations: list[_Location] = field(default_factory=list)


def parse_sentence(sentence: str, graph: SceneGraph) -> list[Statement]:
    if len(sentence) > _MAX_LENGTH:
        raise Refusal(f"the sentence is longer than {_MAX_LENGTH} characters")
    text = " ".join(sentence.lower().replace("\u2019", "'").replace("_", " ").replace("-", " ").split())
    for pattern, expansion in _CONTRACTIONS.items():
        text = re.sub(pattern, expansion, text)
    is_question, text = "?" in text, _EXPLANATION.sub("", text).strip()
    for refused, reason in _REFUSED_PATTERNS:
        if refused.search(text + "?" * is_question):
            raise Refusal(reason)
    parser = _ClauseParser(graph)
    clauses = [parser.parse_clause(part) for part in _CLAUSE_SEPARATOR.split(text)]
    clauses = _fill_ellipses([clause for clause in clauses if clause.verb or clause.noun or clause.locations])
    if not clauses:
        raise Refusal("the sentence names nothing that was added, moved or removed")
    return [_to_statement(clause) for clause in clauses]


class _ClauseParser:
    """Parses one clause at a time, with the graph's labels added to the vocabulary."""

    def __init__(self, graph: SceneGraph) -> None:
        self._graph_objects = {normalise_label(obj.label) for obj in graph.objects}
        self._objects = self._graph_objects | set(OBJECT_SYNONYMS)
        graph_rooms = {normalise_label(room.label) for room in graph.rooms}
        self._rooms = graph_rooms | (set(ROOM_SYNONYMS) - self._graph_objects)

    def parse_clause(self, text: str) -> _Clause:
        # A label such as `chest of drawers` must not be cut at its preposition.
        for label in (*self._graph_objects, *self._rooms):
            if _PREPOSITION.search(label):
                text = text.replace(label, label.replace(" ", "_"))
        text = _RELATIVE_CLAUSE.sub("from", text)
        text = re.sub(r"\b(one|two|three|four|five|\d+|both|all|some|couple|pair) of\b", r"\1", text)
        verb, text = _split_off_verb(text)
        noun, *phrases = _PREPOSITION.split(" ".join(_FILLER.sub(" ", text).split()))
        clause = _Clause(verb, self._parse_noun(noun))
        pending_role = None  # of a preposition without a noun, such as `from` in `from under the bed`
        for preposition, words in zip(phrases[::2], phrases[1::2], strict=True):
            role = pending_role or ("source" if preposition in _FROM else "target" if preposition in _TO else None)
            place = self._parse_noun(words)
            pending_role = role if place is None else None
            if place is not None:
                self._add_location(clause.locations, role, preposition, place)
        return clause

    def _add_location(self, locations: list[_Location], role: str | None, preposition: str, place: _Noun) -> None:
        room, support = (place.name, None) if place.name in self._rooms else (place.room, place.name)
        last = locations[-1] if locations and role is None else None
        if last and support is None and last.room is None:  # the table in the kitchen
            last.room = room
        elif last and preposition == "of":  # the arm of the sofa
            last.room, last.support = room or last.room, support
        elif last and last.role != "source" and last.support is None and room is None:  # to the bedroom, on the bed
            last.support = support
        else:
            locations.append(_Location(role, room, support))

    def _parse_noun(self, text: str) -> _Noun | None:
        words = [word for word in normalise_label(text).split() if word.isalnum() and word not in _PRONOUNS]
        numbers = [int(word[:9]) if word.isdecimal() else _NUMBERS.get(word) for word in words[:-1]]
        quantity: int | str = next((number for number in reversed(numbers) if number is not None), "the")
        determiners = set(words)
        is_new = bool({"new", "another"} & determiners) or not ((_DEFINITE | {"both", "all", "every"}) & determiners)
        skipped = {*_DEFINITE, *_NUMBERS, *_VAGUE_QUANTITIES, "all", "every", "new", "more", "brand"}
        while words and " ".join(words) not in self._graph_objects and (words[0] in skipped or words[0].isdecimal()):
            words = words[1:]
        if not words:
            return None
        room = None
        for cut in range(len(words) - 1, 0, -1):
            if " ".join(words[:cut]) in self._rooms and " ".join(words) not in self._graph_objects | self._rooms:
                room, words = " ".join(words[:cut]), words[cut:]
                break
        name, is_plural = self._singularise(words)
        if is_plural and _VAGUE_QUANTITIES & determiners:
            raise Refusal(f"the sentence does not say how many: give the number of '{name}'")
        is_all = quantity == "the" and (is_plural or bool({"all", "every"} & determiners))
        return _Noun(name, "all" if is_all else quantity, is_new, room)

    def _singularise(self, words: list[str]) -> tuple[str, bool]:
        if len(words) > 1 and words[-1] not in self._objects and words[-2] in self._objects and words[-1] in _PARTS:
            words = words[:-1]  # the sofa's arm
        name = " ".join(words)
        if name in self._objects | self._rooms or words[-1] in self._graph_objects:
            return name, False
        guesses = singular_forms(words[-1])
        known = [
            guess for guess in guesses if guess in self._objects or " ".join([*words[:-1], guess]) in self._objects
        ]
        return (" ".join([*words[:-1], (known or guesses)[0]]), True) if guesses else (name, False)


def _split_off_verb(text: str) -> tuple[str | None, str]:
    """The kind of verb, and the clause with its object first and without the verb and the speaker."""
    found = [(match.start(), order, kind, match) for order, (kind, verbs) in enumerate(_VERBS.items())
             if (match := verbs.search(text))]  # fmt: skip
    if not found:
        return None, _SPEAKER.sub(" ", text) if text.split() != ["they"] else text
    action_verbs = [entry for entry in found if entry[2] != "is"] or found
    # `there is no longer a towel` holds two verbs, and the removal takes priority.
    _, _, kind, match = min(action_verbs, key=lambda entry: (entry[2] != "removed", *entry[:2]))
    before, after = text[: match.start()], text[match.end() :]
    if kind in ("took", "put") and _AWAY.search(after) and (kind == "took" or "away" not in after):
        kind, after = "removed", _AWAY.sub(" ", after)
    if kind == "took" and re.search(r"\bout of\b", after) and not re.search(r"\b(to|into|onto)\b", after):
        kind = "took out"
    leading_noun = _FILLER.sub(" ", _PREPOSITION.split(after)[0]).strip()
    if not leading_noun and not (_SPEAKER.search(before) and not _PASSIVE.search(before)):
        return kind, f"{before} {re.sub(r' by .*', ' ', after) if 'by the' not in after else after}"
    opening = _PREPOSITION.search(before)  # `in the kitchen I ate…`; the rest is the subject
    return kind, f"{after} {_SPEAKER.split(before[opening.start() :])[0] if opening else ''}"


def _fill_ellipses(clauses: list[_Clause]) -> list[_Clause]:
    """Fill in each clause's missing verb, noun or location from the neighbouring clauses."""
    done: list[_Clause] = []
    opening: list[_Location] = []
    verb_start = 0  # the index of the first clause that shares the last verb
    for index, clause in enumerate(clauses):
        if clause.verb is None and clause.noun is None:
            (done[-1].locations if done else opening).extend(clause.locations)
        elif clause.noun is None:
            if not done:
                raise Refusal("the sentence does not say what was changed")
            done[verb_start:] = [_merge_clauses(earlier, clause) for earlier in done[verb_start:]]
        else:
            later = next((other.verb for other in clauses[index:] if other.verb), None)
            if clause.verb and (not done or done[-1].verb):
                verb_start = len(done)
            verb = clause.verb or (done[-1].verb if done else None)
            done.append(replace(clause, verb=verb, locations=opening + clause.locations))
            for earlier in done[verb_start:-1]:
                earlier.verb, earlier.locations = earlier.verb or later, earlier.locations or list(clause.locations)
    return done


def _merge_clauses(first: _Clause, second: _Clause) -> _Clause:
    """`took the mug from the kitchen` and `put it on the bed` are one change."""
    if first.verb in ("took", "took out", "removed") or second.verb == "removed":
        earlier = [replace(location, role=location.role or "source") for location in first.locations]
    else:
        earlier = [location for location in first.locations if location.role == "source"]
    verb = second.verb if second.verb == "removed" else "added" if first.verb == "added" else "moved"
    later = (
        second.locations if verb == "removed" else [replace(at, role=at.role or "target") for at in second.locations]
    )
    return _Clause(verb, first.noun, [at for at in earlier if at.role != "target" or not later] + later)


def _to_statement(clause: _Clause) -> Statement:
    noun, verb = clause.noun, clause.verb
    if verb is None or noun is None:
        raise Refusal("the parser recognises nothing in the sentence that was added, moved or removed")
    places = {role: [at for at in clause.locations if at.role == role] for role in ("source", "target", None)}
    if verb in ("removed", "took out") and places["target"]:
        verb = "moved"
    elif verb not in ("removed", "took out", "took") and places[None] and not places["target"]:
        places["target"].append(places[None].pop())
    sources = [_Location("source", noun.room), *places["source"], *places[None]]
    if verb in ("put", "is"):
        comes_from_somewhere = any(at.room or at.support for at in sources)
        verb = "moved" if comes_from_somewhere else "added" if noun.is_new else "put" if verb == "put" else "moved"
    fields: dict[str, Any] = {"action": {"took": "moved", "took out": "removed"}.get(verb, verb)}
    for role, locations in (("source", sources), ("target", places["target"])):
        for part in ("room", "support"):
            names = list(dict.fromkeys(filter(None, (getattr(at, part) for at in locations))))
            if len(names) > 1 and part == "room":
                raise Refusal(f"the sentence names two rooms for one {noun.name}: {' and '.join(names)}")
            fields[f"{role}_{part}"] = names[0] if names else None
    return Statement.model_validate(fields | {"object": noun.name[:100], "quantity": noun.quantity})
