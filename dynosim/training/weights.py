"""Reads a model file's weights back into a torch network, for fine-tuning."""

from pathlib import Path

import numpy as np
import onnx
import torch

from dynosim.core.errors import InputError
from dynosim.training.fitting import Network
from dynosim.training.networks import FIRST_TIME_INPUT


def load_weights(network: Network, data: bytes, source: Path) -> None:
    """`data` is a model file with the network's kind and sizes. Inputs that an older version lacks get weight zero."""
    graph = onnx.load_model_from_string(data).graph
    stored = {entry.name: onnx.numpy_helper.to_array(entry) for entry in graph.initializer}
    try:
        if network.card.kind == "gat-fm":
            stored = _folded_weights(graph, stored) | stored
        with torch.no_grad():
            for name, weights in network.named_parameters():
                values = torch.tensor(stored[name])
                if name == "encoder.own.0.weight":
                    values = torch.nn.functional.pad(values, (0, max(weights.shape[1] - values.shape[1], 0)))
                weights.copy_(values.reshape(weights.shape))
    except (LookupError, RuntimeError, StopIteration, ValueError):
        raise InputError(
            f"{source}: its layers are not those that 'dynosim train' exports; give --from the file as it was written"
        ) from None


def _folded_weights(graph: onnx.GraphProto, stored: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The exporter transposes the flow's small matrices into unnamed constants, so they are found by their use."""
    producers = {output: node for node in graph.node for output in node.output}

    def other_input(node: onnx.NodeProto, name: str) -> str:
        return next(each for each in node.input if each != name)

    def first_user(name: str) -> onnx.NodeProto:
        return next(node for node in graph.node if name in node.input)

    def matrix_before(bias: str) -> np.ndarray:
        name = producers[other_input(first_user(bias), bias)].input[1]
        return stored[name].T if name in stored else stored[producers[name].input[0]]

    weights = {f"field.1.{layer}.weight": matrix_before(f"field.1.{layer}.bias") for layer in (0, 2)}
    biased = first_user("state.bias")
    if producers[other_input(biased, "state.bias")].op_type == "MatMul":  # early files: one product for state and time
        return weights | {"state.weight": matrix_before("state.bias")}
    # The first step adds the time's share to the bias, and that sum to the state's product.
    timed = first_user(biased.output[0])
    time_weights = stored[other_input(timed, biased.output[0])].ravel() / FIRST_TIME_INPUT
    return weights | {"state.weight": np.column_stack([matrix_before(timed.output[0]), time_weights])}
