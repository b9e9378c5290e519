"""Writes a trained network as a policy file."""

import copy
import logging
import warnings
from pathlib import Path
from typing import Any

from dynosim.core.errors import InputError
from dynosim.core.optional import optional_module
from dynosim.formats.files import atomic_path, check_writable, read_bytes
from dynosim.planners.policy.observations import FLAT_INPUT
from dynosim.planners.policy.policy_file import METADATA_KEY, Policy, PolicyCard
from dynosim.rl.task import Task


def save_policy(network: Any, env: Any, out: str | Path, *, overwrite: bool = False) -> None:
    """Write a policy as one ONNX file with its observation settings. Its path then works as a planner's name.

    Args:
        network: A torch module from a batch of observations, a tensor or a dictionary of tensors, to a batch of
            actions; or the path of an ONNX file, whose inputs are named as the observation's keys (`observation` for
            a flat one) and have a batch axis.
        env: The environment that it was trained in: a single one, or from `vector_env` or `parallel_env`.
        out: The .onnx file to write.
        overwrite: Whether to replace an existing file.
    """
    out, task = Path(out), getattr(getattr(env, "unwrapped", None), "task", None)
    if not isinstance(task, Task):
        raise InputError(
            f"env: is {type(env).__name__}; give one from gymnasium.make, dynosim.vector_env or dynosim.parallel_env"
        )
    if out.suffix.lower() != ".onnx":
        raise InputError(f"{out}: end a policy's name in .onnx")
    if out.is_file() and not overwrite:
        raise InputError(f"{out}: already exists; choose another name, or give overwrite=True")
    check_writable(out, overwrite=overwrite)
    onnx, is_file = optional_module("onnx", "save_policy"), isinstance(network, str | Path)
    model = _read_onnx(onnx, Path(network)) if is_file else _from_torch(network, task)
    kinds = {own.robot.holonomic for own in task.learners if own.robot}
    card = PolicyCard(**dict(task.settings), holonomic=kinds.pop() if len(kinds) == 1 else None)
    onnx.helper.set_model_props(model, {METADATA_KEY: card.model_dump_json()})
    data = model.SerializeToString()
    Policy(data, Path(network) if is_file else out).check(task.learners[0].sensors.lidar.beams)
    with atomic_path(out, overwrite=overwrite) as temporary:
        temporary.write_bytes(data)


def _read_onnx(onnx: Any, path: Path) -> Any:
    data = read_bytes(path)
    try:
        model = onnx.load_model_from_string(data)
        onnx.load_external_data_for_model(model, str(path.parent))
    except Exception:  # protobuf's and onnx's errors have no common base class
        raise InputError(f"{path}: is not an ONNX model, or lacks its weights; export it again") from None
    return model


def _from_torch(network: Any, task: Task) -> Any:
    torch = optional_module("torch", "saving a torch network")
    optional_module("onnxscript", "saving a torch network")
    if not isinstance(network, torch.nn.Module):
        raise InputError(f"network: is {type(network).__name__}; give a torch.nn.Module, or the path of an ONNX file")
    # A copy, so that the caller's network stays on its device and in its mode.
    actor = copy.deepcopy(network).cpu().eval()
    examples = {name: torch.zeros(1, *shape) for name, shape in task.shapes.items()}
    example = examples[FLAT_INPUT] if task.settings.is_flat else examples
    try:
        actor(example)
    except Exception as error:  # a user's network may raise anything
        raise InputError(f"network: fails on a batch of one observation ({type(error).__name__}: {error})") from error
    logging.disable(logging.WARNING)  # the exporter lists every optional package that it lacks
    try:
        with warnings.catch_warnings(action="ignore"):
            names = {"input_names": list(task.shapes), "output_names": ["action"]}
            # The exporter takes a last dictionary for keyword arguments, so an empty one follows the example.
            model = torch.onnx.export(actor, (example, {}), **names, dynamo=True, verbose=False).model_proto
    except torch.onnx.OnnxExporterError as error:
        reason = str(error.__cause__ or error).strip().partition("\n")[0]
        raise InputError(f"network: torch cannot export it to ONNX ({reason}); give a plain actor module") from error
    finally:
        logging.disable(logging.NOTSET)
    # The exporter adds a stack trace to every node, which is large and contains local paths.
    graph = model.graph
    for entry in (graph, *graph.node, *graph.value_info, *graph.input, *graph.output, *graph.initializer):
        del entry.metadata_props[:]
    return model
