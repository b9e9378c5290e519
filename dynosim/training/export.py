"""From a torch network to the one ONNX file that users keep."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnx
import torch

from dynosim.core import seeds
from dynosim.core.geometry import CHI_SQUARED_95, squared_mahalanobis
from dynosim.core.tracker_settings import TrackerSettings
from dynosim.forecasting.base import PriorContext
from dynosim.forecasting.learned import FlowMatchingPrior, LearnedPrior, MonteCarloPrior
from dynosim.forecasting.model_file import METADATA_KEY, ModelCard, MotionModel
from dynosim.forecasting.model_inputs import ModelInputs, model_inputs
from dynosim.training.batches import Batch
from dynosim.training.fitting import Network

_WAYS_TO_RUN: dict[str, list[type[LearnedPrior]]] = {
    "mlp": [LearnedPrior],
    "gat": [MonteCarloPrior, LearnedPrior],
    "gat-fm": [FlowMatchingPrior],
}


def to_onnx(network: Network) -> onnx.ModelProto:
    card = network.card
    example = model_inputs(np.random.default_rng(0).normal(size=(5, card.history, 2)), np.zeros((5, 3)), card.dt)
    is_flow, free = card.kind == "gat-fm", torch.export.Dim.DYNAMIC
    arguments = (*map(torch.as_tensor, example), torch.zeros(5, 3 if is_flow else 1, card.noise_size))
    shapes = [
        {0: free},
        {0: free},
        {0: free},
        {1: free},
        {0: free},
        {0: free},
        {0: free, 1: free} if is_flow else {0: free},
    ]
    if card.kind == "mlp":
        shapes[4] = {0: torch.export.Dim.AUTO}
    logging.disable(logging.WARNING)  # the exporter lists every optional package that it lacks
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                network.cpu().eval(),
                arguments,
                input_names=[*ModelInputs._fields, "noise"],
                output_names=["future", "attention"],
                dynamic_shapes=shapes,
                dynamo=True,
                verbose=False,
            )
    finally:
        logging.disable(logging.NOTSET)
    assert program is not None
    model = program.model_proto
    # The exporter notes a stack trace on every node: large, and full of this machine's paths.
    graph = model.graph
    for entry in (graph, *graph.node, *graph.value_info, *graph.input, *graph.output, *graph.initializer):
        del entry.metadata_props[:]
    return model


def with_card(model: onnx.ModelProto, card: ModelCard) -> bytes:
    onnx.helper.set_model_props(model, {METADATA_KEY: card.model_dump_json()})
    return bytes(model.SerializeToString())


def calibrate(
    model: onnx.ModelProto, card: ModelCard, validation: Sequence[Batch]
) -> tuple[ModelCard, dict[str, float]]:
    """Scale each step's covariance until its 95% ellipse holds 95% of the truth. Also returns the errors."""
    runner = MotionModel(with_card(model, card), Path("the exported model"))
    context = PriorContext(card.dt, TrackerSettings(), seeds.stream(0, "prior"))
    calibration = {}
    for way in _WAYS_TO_RUN[card.kind]:
        prior, offsets, distances = way(context, runner), [], []
        for batch in validation:
            _, means, covariances = prior.predict(batch.inputs)
            offsets.append((batch.future - means)[batch.scored])
            distances.append(squared_mahalanobis(offsets[-1], covariances[batch.scored]))
        factors = np.quantile(np.concatenate(distances), 0.95, axis=0) / CHI_SQUARED_95
        calibration[way.mode] = tuple(np.maximum(factors, 1e-3).round(4).tolist())
    errors = np.linalg.norm(np.concatenate(offsets), axis=2)
    steady = [
        batch.future + batch.inputs.history[:, -2:-1] * np.arange(1, card.horizon + 1)[:, None] for batch in validation
    ]
    steady_errors = np.linalg.norm(
        np.concatenate([s[batch.scored] for s, batch in zip(steady, validation, strict=True)]), axis=2
    )
    figures = {
        "ade": errors.mean(),
        "fde": errors[:, -1].mean(),
        "cvm_ade": steady_errors.mean(),
        "cvm_fde": steady_errors[:, -1].mean(),
    }
    return card.model_copy(update={"calibration": calibration}), {name: float(value) for name, value in figures.items()}
