"""A trained model: one ONNX file with its metadata. Loading it needs no torch, and executes no Python from the file."""

from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field

from dynosim.core.arrays import Floats
from dynosim.core.settings import Positive, Settings, validated
from dynosim.forecasting.model_inputs import ModelInputs
from dynosim.formats.files import read_bytes
from dynosim.formats.networks import open_network

VERSION = 2  # of the file format; version 1 lacks the input `surroundings`
METADATA_KEY = "dynosim"
Kind = Literal["mlp", "gat", "gat-fm"]


class ModelCard(Settings):
    """The metadata of a model file."""

    version: int = VERSION
    kind: Kind
    dt: float = Field(ge=0.01, le=10)
    history: int = Field(ge=2, le=1000)  # positions, including the present one
    horizon: int = Field(ge=2, le=1000)  # steps
    noise_size: int = Field(ge=1, le=2000)  # standard normal numbers per person and sample
    # By `LearnedPrior.mode`: a factor on each step's covariance, fitted to validation data.
    calibration: dict[str, tuple[Positive, ...]] = Field(default_factory=dict)
    trained_on: tuple[str, ...] = ()


class MotionModel:
    """A model file's network, ready to run. `source` names it in errors."""

    def __init__(self, data: bytes, source: Path) -> None:
        advice = "name a file written by 'dynosim train'"
        self._session, card = open_network(
            data, source, key=METADATA_KEY, version=VERSION, kind="motion prior", advice=advice
        )
        self.card = validated(ModelCard, card, str(source))
        self._input_names = [entry.name for entry in self._session.get_inputs()]
        self._has_mean = any(entry.name == "mean" for entry in self._session.get_outputs())

    def futures(self, inputs: ModelInputs, noise: Floats) -> tuple[Floats, Floats]:
        """(N, S, H, 2) displacements for `noise` (N, S, noise_size), and (N, H, 2) means: the model's, or theirs."""
        count, samples = noise.shape[:2]
        if self._has_mean:
            futures, means = self._run(inputs, noise, "future", "mean")
            return futures, means
        if self.card.kind == "gat-fm" or samples == 1:
            futures = self._run(inputs, noise, "future")[0]
        else:
            # In a rollout people react to each other's samples, so each sample is a copy of the whole scene.
            edges = (inputs.edges[:, None] + count * np.arange(samples)[:, None]).reshape(2, -1)
            copies = ModelInputs(*(np.concatenate([field] * samples) for field in inputs))._replace(edges=edges)
            futures = self._run(copies, noise.swapaxes(0, 1).reshape(count * samples, 1, -1), "future")[0]
            futures = np.ascontiguousarray(futures.reshape(samples, count, -1, 2).swapaxes(0, 1))
        return futures, futures.mean(axis=1)

    def attention(self, inputs: ModelInputs) -> Floats:
        """The weight of each edge. The weights of one target sum to 1."""
        return self._run(inputs, np.zeros((len(inputs.history), 1, self.card.noise_size)), "attention")[0].astype(float)

    def _run(self, inputs: ModelInputs, noise: Floats, *outputs: str) -> list[Floats]:
        """The outputs have single precision."""
        feed = inputs._asdict() | {"noise": noise.astype(np.float32, copy=False)}
        return list(self._session.run(outputs, {name: feed[name] for name in self._input_names}))


def load_model(path: Path) -> MotionModel:
    return _cached_model(read_bytes(path), path)


@lru_cache(maxsize=8)
def _cached_model(data: bytes, source: Path) -> MotionModel:
    return MotionModel(data, source)
