"""The training loop: validation, early stopping, and a checkpoint after every epoch."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dynosim.core import seeds
from dynosim.core.errors import DynosimError, InputError
from dynosim.formats.files import atomic_path
from dynosim.training.batches import Batch
from dynosim.training.networks import FlowNetwork, RolloutNetwork

Network = FlowNetwork | RolloutNetwork
_LEARNING_RATE = 3e-3
_WARM_UP = 0.03  # of the whole schedule


@dataclass
class Progress:
    training_losses: list[float] = field(default_factory=list)
    validation_losses: list[float] = field(default_factory=list)
    best_weights: dict[str, torch.Tensor] = field(default_factory=dict)

    @property
    def epochs_since_best(self) -> int:
        return int(np.argmin(self.validation_losses[::-1])) if self.validation_losses else 0


@dataclass(frozen=True, slots=True)
class Schedule:
    epochs: int
    batches: int  # per epoch
    patience: int
    seed: int


def as_tensors(batch: Batch, device: torch.device) -> tuple[tuple[torch.Tensor, ...], torch.Tensor, torch.Tensor]:
    future, weights = (
        torch.as_tensor(array, dtype=torch.float32, device=device) for array in (batch.future, batch.weights)
    )
    return tuple(torch.as_tensor(array, device=device) for array in batch.inputs), future, weights


def fit(
    network: Network,
    draw: Callable[[np.random.Generator], Batch],
    validation: Sequence[Batch],
    schedule: Schedule,
    checkpoint: Path,
    fingerprint: str,
    report: Callable[[Progress], None],
) -> Progress:
    """Leaves the best weights in `network`. Each epoch has its own seed, so a resumed run ends the same."""
    device = next(network.parameters()).device
    optimiser = torch.optim.AdamW(
        network.parameters(), _LEARNING_RATE, betas=(0.9, 0.98), weight_decay=0.03, fused=True
    )
    progress = _resume(checkpoint, fingerprint, network, optimiser) if checkpoint.exists() else Progress()
    while (epoch := len(progress.training_losses)) < schedule.epochs and progress.epochs_since_best < schedule.patience:
        rng, total = seeds.stream(schedule.seed, "epoch", epoch), 0.0
        torch.manual_seed(int(rng.integers(2**31)))
        for step in range(schedule.batches):
            done = (epoch + (step + 1) / schedule.batches) / schedule.epochs
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min(done / _WARM_UP, 1.01 - done)
            loss = network.loss(*as_tensors(draw(rng), device))
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            optimiser.step()
            total += loss.item()
        if not math.isfinite(total):
            raise DynosimError("training diverged; check that the tracks are in metres and seconds")
        torch.manual_seed(schedule.seed)
        with torch.no_grad():
            progress.validation_losses.append(
                float(np.mean([network.loss(*as_tensors(b, device)).item() for b in validation]))
            )
        progress.training_losses.append(total / schedule.batches)
        if progress.epochs_since_best == 0:
            progress.best_weights = deepcopy(network.state_dict())
        state = {
            "fingerprint": fingerprint,
            "network": network.state_dict(),
            "optimiser": optimiser.state_dict(),
        }
        with atomic_path(checkpoint, overwrite=True) as temporary:
            torch.save(state | {"progress": vars(progress)}, temporary)
        report(progress)
    network.load_state_dict(progress.best_weights)
    return progress


def _resume(checkpoint: Path, fingerprint: str, network: Network, optimiser: torch.optim.Optimizer) -> Progress:
    cure = "remove it to start afresh, or choose another --out"
    try:
        state: dict[str, Any] = dict(torch.load(checkpoint, map_location="cpu", weights_only=True))
    except Exception:  # torch raises many kinds for a damaged file
        raise InputError(f"{checkpoint}: is not a checkpoint, or is truncated; {cure}") from None
    if state.get("fingerprint") != fingerprint:
        raise InputError(f"{checkpoint}: is from a run with other data or settings; {cure}")
    network.load_state_dict(state["network"])
    optimiser.load_state_dict(state["optimiser"])
    return Progress(**state["progress"])
