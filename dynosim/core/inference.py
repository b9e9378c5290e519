"""Runs ONNX networks on one thread, so that results do not depend on the machine's number of cores."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dynosim.core.arrays import Floats


def open_session(model: bytes) -> Any:
    import onnxruntime  # here, since it is slow to import and many scenarios need no network

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def run_network(path: Path, features: Floats) -> Floats:
    """The one output of a network that ships with the package, for rows of float32 `features`."""
    return np.asarray(_shipped_session(path).run(None, {"features": features})[0])


@cache
def _shipped_session(path: Path) -> Any:
    return open_session(path.read_bytes())
