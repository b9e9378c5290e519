"""Changes a scene graph as a sentence says. Either all of the sentence's changes are applied, or none."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dynosim.core.errors import InputError, warn
from dynosim.scene.graph import SceneGraph
from dynosim.scene.labels import OBJECT_SYNONYMS, ROOM_SYNONYMS, normalise_label, rate_from_half_life
from dynosim.scene.language_model import LanguageModel
from dynosim.scene.nodes import Change, Id, SceneObject
from dynosim.scene.sentence_parser import MAX_QUANTITY, Refusal, Statement, parse_sentence


@dataclass(frozen=True, slots=True)
class SentenceResult:
    """The changes that a sentence made to a graph."""

    changes: list[Change] = field(default_factory=list)
    reason: str | None = None  # why there are no changes

    @property
    def summary(self) -> str:
        """The changes in words, or why there are none."""
        return "; ".join(map(str, self.changes)) or f"nothing changed: {self.reason}"


def tell(graph: SceneGraph, sentence: str, *, language_model: LanguageModel | None = None) -> SentenceResult:
    """Change the graph as the sentence says, or change nothing and say why.

    Args:
        graph: Changed in place.
        sentence: As in "I moved the mug to the bedroom".
        language_model: Reads the sentence in place of the offline parser, and estimates decay rates for new labels.

    Returns:
        The `changes`, or the `reason` why there are none, and a `summary` of either.

    Raises:
        InputError: The language model could not be asked about the sentence, or its reply is unusable.
    """
    try:
        if language_model is None:
            return SentenceResult(_apply_all(graph, parse_sentence(sentence, graph)))
        statements = language_model.parse(sentence, graph)
        unrated = {obj.label for obj in graph.objects if obj.decay_rate is None}
        unrated |= {statement.object for statement in statements if statement.action == "added"}
        changes = _apply_all(graph, statements)
    except Refusal as refusal:
        return SentenceResult(reason=str(refusal))
    try:
        half_lives = language_model.usual_stays(new) if (new := unrated - set(graph.decay_rates)) else {}
    except InputError as error:
        warn(f"the sentence was applied, but new labels keep their default decay rates: {error}")
        return SentenceResult(changes)
    for label, seconds in half_lives.items():
        graph.decay_rates[label] = rate_from_half_life(max(seconds, 1.0)) if seconds else 0.0
    return SentenceResult(changes)


def _apply_all(graph: SceneGraph, statements: Sequence[Statement]) -> list[Change]:
    """Apply the statements to a copy first, so that a refusal leaves the graph unchanged."""
    first = len(graph.changes)
    for target in (graph.model_copy(deep=True), graph):
        for statement in statements:
            _apply(target, statement)
    return graph.changes[first:]


def _apply(graph: SceneGraph, statement: Statement) -> None:
    name, action, quantity = statement.object, statement.action, statement.quantity
    if isinstance(quantity, int) and not 1 <= quantity <= MAX_QUANTITY:
        raise Refusal(f"one sentence may change from 1 to {MAX_QUANTITY} objects, not {quantity}")
    if action == "added" or (action == "put" and not _matching_labels(graph, name) and not statement.source_room):
        if quantity == "all":
            raise Refusal(f"the sentence does not say how many: give the number of '{name}'")
        room, support = _find_destination(graph, statement)
        known = [obj.label for obj in graph.objects if normalise_label(obj.label) in OBJECT_SYNONYMS.get(name, ())]
        label = next((label for label in known if normalise_label(label) == name), known[0] if known else name)
        for _ in range(1 if quantity == "the" else quantity):
            graph.add(label, room=room, support=support, source="speech")
    elif action == "removed":
        for obj in _select_objects(graph, statement, None):
            graph.remove(obj, source="speech")
    else:
        room, support = _find_destination(graph, statement)
        for obj in _select_objects(graph, statement, None if support else room):
            graph.move(obj, room=room, support=support, source="speech")


def _matching_labels(graph: SceneGraph, name: str) -> set[str]:
    """The graph's labels that a name can mean: itself, else its synonyms, else longer labels that end in either."""
    labels, name = {normalise_label(obj.label) for obj in graph.objects}, normalise_label(name)
    synonyms = OBJECT_SYNONYMS.get(name, (name,))
    longer = {label for label in labels if label.endswith(tuple(f" {other}" for other in synonyms))}
    return labels & {name} or labels & set(synonyms) or longer


def _find_objects(graph: SceneGraph, name: str, room: Id | None, support: str | None = None) -> list[SceneObject]:
    """Unknown adjectives are dropped: `old towel` matches the label `towel`, but not `red towel`."""
    labels, name = _matching_labels(graph, name), normalise_label(name)
    while not labels and " " in name.strip():
        name = " ".join(name.split()[1:])
        labels = {label for label in _matching_labels(graph, name) if not label.endswith(f" {name}")}
    return [obj for label in sorted(labels) for obj in graph.find(label, room=room, support=support)]


def _find_room(graph: SceneGraph, name: str | None) -> Id | None:
    if name is None:
        return None
    synonyms = ROOM_SYNONYMS.get(normalise_label(name), (normalise_label(name),))
    found = [room for room in graph.rooms if normalise_label(room.label) == normalise_label(name)]
    found = found or [room for room in graph.rooms if normalise_label(room.label) in synonyms]
    found = found or [room for room in graph.rooms if set(synonyms) & set(normalise_label(room.label).split())]
    if len(found) != 1:
        known = ", ".join(room.label for room in graph.rooms) or "none"
        raise Refusal(f"'{name}' is {'ambiguous' if found else 'not a known room'}; the rooms are: {known}")
    return found[0].id


def _find_destination(graph: SceneGraph, statement: Statement) -> tuple[Id | None, SceneObject | None]:
    room, name = _find_room(graph, statement.target_room), statement.target_support
    supports = _find_objects(graph, name, room) if name else []
    if len({support.room for support in supports}) > 1:
        raise Refusal(f"there is a {name} in {_list_rooms(graph, supports)}: say which room")
    if len(supports) == 1:
        return supports[0].room, supports[0]
    room = supports[0].room if supports else room
    if room is None:
        problem = f"'{name}' is not a known room or object" if name else "no room is named"
        raise Refusal(f"{problem}: say where the {statement.object} is now")
    return room, None


def _select_objects(graph: SceneGraph, statement: Statement, target_room: Id | None) -> list[SceneObject]:
    room = _find_room(graph, statement.source_room)
    found = _find_objects(graph, statement.object, room)
    if statement.source_support:
        supports = {support.label for support in _find_objects(graph, statement.source_support, None)}
        on_support = [obj for label in sorted(supports) for obj in _find_objects(graph, statement.object, room, label)]
        if not supports and room is None and statement.source_support not in OBJECT_SYNONYMS:
            raise Refusal(f"'{statement.source_support}' is not a known room or object")
        found = list({obj.id: obj for obj in on_support}.values()) or found
    if not found:
        where = f" in the {statement.source_room}" if statement.source_room else ""
        raise Refusal(f"the graph has no {statement.object}{where}")
    if statement.quantity == "all":
        return [obj for obj in found if target_room is None or obj.room != target_room] or found
    wanted = 1 if statement.quantity == "the" else statement.quantity
    if len(found) < wanted:
        raise Refusal(f"the graph has only {len(found)} of '{statement.object}' there, not {wanted}")
    interchangeable = statement.quantity != "the" and len({(obj.room, obj.label) for obj in found}) == 1
    if len(found) > wanted and not interchangeable:
        raise Refusal(f"'{statement.object}' is ambiguous: {len(found)} fit, in {_list_rooms(graph, found)}; say which")
    return found[:wanted]


def _list_rooms(graph: SceneGraph, objects: Sequence[SceneObject]) -> str:
    return " and ".join(sorted({f"the {graph.room_label(obj) or 'building'}" for obj in objects}))
