"""A trained policy: one ONNX file with its observation settings. Loading it needs no torch, and runs no Python."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from dynosim.core.errors import InputError
from dynosim.core.settings import validated
from dynosim.formats.files import read_bytes
from dynosim.formats.networks import open_network
from dynosim.planners.policy.observations import FLAT_INPUT, ObservationSettings, Observed, Vector

VERSION = 1  # of the file format
METADATA_KEY = "dynosim_policy"
_ADVICE = "name a file written by dynosim.save_policy"


class PolicyCard(ObservationSettings):
    """The metadata of a policy file."""

    version: int = VERSION
    holonomic: bool | None = None  # of the robots that it was trained on; None if they were of both kinds


class Policy:
    """A policy file's network, ready to run. `source` names it in errors."""

    def __init__(self, data: bytes, source: Path) -> None:
        self._source = source
        self._session, card = open_network(
            data, source, key=METADATA_KEY, version=VERSION, kind="policy", advice=_ADVICE
        )
        self.card = validated(PolicyCard, card, str(source))
        self._inputs = {entry.name: entry.shape for entry in self._session.get_inputs()}
        self._output = self._session.get_outputs()[0].name

    def check(self, lidar_beams: int) -> None:
        """Raise an error unless the network turns its observation into an action, on a robot with that lidar."""
        shapes = self.card.shapes(lidar_beams)
        for name in sorted(self._inputs.keys() - shapes.keys()):
            raise InputError(f"{self._source}: its input '{name}' is not observed; name its inputs {', '.join(shapes)}")
        action = self.act({name: np.zeros(shape, np.float32) for name, shape in shapes.items()})
        if action.size != 2:
            raise InputError(f"{self._source}: its first output has {action.size} numbers; it must be the action's two")

    def act(self, observation: Observed) -> Vector:
        arrays = observation if isinstance(observation, dict) else {FLAT_INPUT: observation}
        feed = {name: arrays[name][None] for name in self._inputs}
        try:
            return np.asarray(self._session.run([self._output], feed)[0]).ravel()
        except Exception:
            given = {name: list(array.shape) for name, array in feed.items()}
            raise InputError(
                f"{self._source}: its network takes {self._inputs}, and fails on float32 arrays of {given}; "
                "use the observation settings and the lidar that it was trained with"
            ) from None


def load_policy(path: Path) -> Policy:
    return _cached_policy(read_bytes(path), path)


@lru_cache(maxsize=8)
def _cached_policy(data: bytes, source: Path) -> Policy:
    return Policy(data, source)
