"""Who has which of the places that a waypoint offers, and who waits for one."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

from dynosim.core.arrays import Floats


@dataclass(frozen=True, slots=True)
class Option:
    """One of those places. Options with equal keys are one place, whichever trip names it."""

    key: Hashable
    point: Floats


class Reservations:
    """First come, first served. People keep their place while they wait for the next."""

    def __init__(self) -> None:
        self._holders: dict[Hashable, int] = {}
        self._held: dict[int, Hashable] = {}
        self._requests: dict[int, Sequence[Option]] = {}  # in the order in which they were made

    def request(self, identity: int, options: Sequence[Option]) -> None:
        """Ask for one of the `options`, the preferred first. Someone who asks again keeps their turn."""
        self._requests[identity] = options

    def release(self, identity: int) -> None:
        """Give up the place and the request."""
        self._requests.pop(identity, None)
        if identity in self._held:
            del self._holders[self._held.pop(identity)]

    def grants(self) -> Iterator[tuple[int, Option]]:
        """Meet every request that can be met now."""
        while granted := self._first_free() or self._exchange():
            for identity in granted:
                self.release(identity)
            for identity, option in granted.items():
                self._holders[option.key], self._held[identity] = identity, option.key
            yield from granted.items()

    def _first_free(self) -> dict[int, Option]:
        requests = ((identity, option) for identity, options in self._requests.items() for option in options)
        return next(({identity: option} for identity, option in requests if option.key not in self._holders), {})

    def _exchange(self) -> dict[int, Option]:
        """A cycle of people who each wait for the next one's place, and so would wait for ever."""
        wanted = {
            identity: option
            for identity, options in self._requests.items()
            if identity in self._held
            for option in reversed(options)
            if self._holders[option.key] in self._requests
        }
        for identity in wanted:
            chain = [identity]
            while (holder := self._holders[wanted[chain[-1]].key]) in wanted and holder not in chain:
                chain.append(holder)
            if holder in chain:
                return {member: wanted[member] for member in chain[chain.index(holder) :]}
        return {}
