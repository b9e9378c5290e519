"""Exporting a torch network to ONNX, and calibrating its covariances."""

import logging
import warnings
from collections.abc import Sequence
from typing import Any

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

# The priors that run each kind of model. The errors of the last one are reported.
_PRIORS: dict[str, list[type[LearnedPrior]]] = {
    "mlp": [LearnedPrior],
    "gat": [MonteCarloPrior, LearnedPrior],
    "gat-fm": [FlowMatchingPrior],
}


def to_onnx(network: Network) -> onnx.ModelProto:
    card = network.card
    example = model_inputs(np.random.default_rng(0).normal(size=(5, card.history, 2)), np.zeros((5, 3)), card.dt)
    is_flow, free = card.kind == "gat-fm", torch.export.Dim.DYNAMIC
    arguments = (tuple(map(torch.as_tensor, example)), torch.zeros(5, 3 if is_flow else 1, card.noise_size))
    shapes: dict[str, Any] = {name: {1 if name == "edges" else 0: free} for name in ModelInputs._fields}
    if card.kind == "mlp":  # which does not use the offsets
        shapes["offsets"] = {0: torch.export.Dim.AUTO}
    logging.disable(logging.WARNING)  # the exporter lists every optional package that it lacks
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                network.cpu().eval(),
                arguments,
                input_names=[*ModelInputs._fields, "noise"],
                output_names=["future", "attention", *(["mean"] if is_flow else [])],
                dynamic_shapes=(tuple(shapes.values()), {0: free, 1: free} if is_flow else {0: free}),
                dynamo=True,
                verbose=False,
            )
    finally:
        logging.disable(logging.NOTSET)
    assert program is not None
    model = program.model_proto
    # The exporter adds a stack trace to every node, which is large and contains local paths.
    graph = model.graph
    for entry in (graph, *graph.node, *graph.value_info, *graph.input, *graph.output, *graph.initializer):
        del entry.metadata_props[:]
    return model


def with_card(model: onnx.ModelProto, card: ModelCard) -> bytes:
    onnx.helper.set_model_props(model, {METADATA_KEY: card.model_dump_json()})
    return bytes(model.SerializeToString())


def calibrate(model: MotionModel, batches: Sequence[Batch]) -> tuple[dict[str, tuple[float, ...]], dict[str, float]]:
    """The card's `calibration`, with which each step's 95% ellipse holds 95% of the truth; and ADE and FDE."""
    card = model.card
    context = PriorContext(card.dt, TrackerSettings(), seeds.stream(0, "prior"))
    calibration = {}
    for prior_class in _PRIORS[card.kind]:
        prior, offsets, distances = prior_class(context, model), [], []
        for batch in batches:
            _, means, covariances = prior.predict(batch.inputs)
            offsets.append((batch.future - means)[batch.scored])
            distances.append(squared_mahalanobis(offsets[-1], covariances[batch.scored]))
        factors = np.quantile(np.concatenate(distances), 0.95, axis=0) / CHI_SQUARED_95
        calibration[prior.mode] = tuple(np.maximum(factors, 1e-3).round(4).tolist())
    steps = np.arange(1, card.horizon + 1)[:, None]
    cvm_offsets = [(batch.future + batch.inputs.history[:, -2:-1] * steps)[batch.scored] for batch in batches]
    figures: dict[str, float] = {}
    for prefix, parts in (("", offsets), ("cvm_", cvm_offsets)):
        errors = np.linalg.norm(np.concatenate(parts), axis=2)
        figures |= {f"{prefix}ade": float(errors.mean()), f"{prefix}fde": float(errors[:, -1].mean())}
    return calibration, figures
