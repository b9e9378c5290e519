"""The training loop, with early stopping, and the checkpoints from which a run is resumed or continued."""

import hashlib
import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch

from dynosim.core import seeds
from dynosim.core.errors import DynosimError, InputError
from dynosim.formats.files import atomic_path, check_writable, read_bytes
from dynosim.training.batches import Batch
from dynosim.training.networks import FlowNetwork, RolloutNetwork

Network = FlowNetwork | RolloutNetwork
LEARNING_RATE = 3e-3  # the peak, from which it falls linearly
FINE_TUNING_RATE = 1e-3  # the peak for trained weights; a higher one forgets more of what they learned
_WARM_UP = 0.03  # the fraction of the schedule in which the learning rate rises from 0
_RESTART_ADVICE = "remove it to start again, or choose another --out"


@dataclass
class Progress:
    """Checkpoints store these field names."""

    training_losses: list[float] = field(default_factory=list)
    validation_losses: list[float] = field(default_factory=list)
    best_weights: dict[str, torch.Tensor] = field(default_factory=dict)
    continued_from: int = 0  # the epoch at which a finished run was last continued
    finished_with: tuple[int, int] | None = None  # `epochs` and `patience` of a finished run
    exported: str = ""  # the SHA-256 of the model file last written

    @property
    def epochs_since_best(self) -> int:
        return int(np.argmin(self.validation_losses[::-1])) if self.validation_losses else 0


@dataclass(frozen=True, slots=True)
class Schedule:
    """Its `repr` is part of a checkpoint's fingerprint."""

    epochs: int
    batches: int  # per epoch
    patience: int
    seed: int


@dataclass
class Checkpoint:
    """A run's state, saved after each epoch and kept at the end, so that it can be resumed or continued."""

    path: Path
    fingerprint: str  # of the data and the settings
    progress: Progress = field(default_factory=Progress)
    states: dict[str, Any] = field(default_factory=dict)  # of the network and the optimiser

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            state: dict[str, Any] = dict(torch.load(path, map_location="cpu", weights_only=True))
            states = {name: state[name] for name in ("network", "optimiser")}
            return cls(path, state["fingerprint"], Progress(**state["progress"]), states)
        except Exception:  # torch raises many kinds for a damaged file
            raise InputError(f"{path}: is not a checkpoint, or is truncated; {_RESTART_ADVICE}") from None

    def save(self) -> None:
        with atomic_path(self.path, overwrite=True) as temporary:
            torch.save(self.states | {"fingerprint": self.fingerprint, "progress": vars(self.progress)}, temporary)


def _loss(network: Network, batch: Batch) -> torch.Tensor:
    arrays = (*batch.inputs, *(part.astype(np.float32) for part in (batch.future, batch.weights, batch.knees)))
    device = next(network.parameters()).device
    *inputs, future, weights, knees = (torch.as_tensor(array, device=device) for array in arrays)
    return network.loss(inputs, future, weights, knees)


def validation_loss(network: Network, batches: Sequence[Batch], seed: int) -> float:
    torch.manual_seed(seed)
    with torch.no_grad():
        return float(np.mean([_loss(network, batch).item() for batch in batches]))


def fit(
    network: Network,
    draw: Callable[[np.random.Generator], Batch],
    validation: Sequence[Batch],
    schedule: Schedule,
    checkpoint: Checkpoint,
    report: Callable[[Progress], None],
    *,
    rate: float = LEARNING_RATE,
    deadline: float = math.inf,
) -> Progress:
    """Leaves the best weights in `network`. Each epoch has its own seed, so resuming does not change the result.

    The learning rate falls to zero at the last epoch or at `deadline`, on `perf_counter`'s clock, whichever is first.
    """
    optimiser = torch.optim.AdamW(network.parameters(), betas=(0.9, 0.98), weight_decay=0.03, fused=True)
    if checkpoint.states:
        network.load_state_dict(checkpoint.states["network"])
        optimiser.load_state_dict(checkpoint.states["optimiser"])
    progress, first = checkpoint.progress, checkpoint.progress.continued_from
    started, time_used = perf_counter(), 0.0
    for epoch in range(len(progress.training_losses), schedule.epochs):
        if min(progress.epochs_since_best, epoch - first) >= schedule.patience or time_used >= 1:
            break
        rng, losses = seeds.stream(schedule.seed, "epoch", epoch), []
        torch.manual_seed(int(rng.integers(2**31)))
        for step in range(schedule.batches):
            done = (epoch + (step + 1) / schedule.batches) / schedule.epochs
            warm_up = max(done - first / schedule.epochs, time_used) / _WARM_UP  # a continued run warms up again
            optimiser.param_groups[0]["lr"] = rate * min(warm_up, 1.01 - max(done, time_used))
            loss = _loss(network, draw(rng))
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
            optimiser.step()
            losses.append(loss.item())
            if (time_used := (perf_counter() - started) / max(deadline - started, 1e-9)) >= 1:
                break
        if not math.isfinite(sum(losses)):
            raise DynosimError("training diverged; check that the tracks are in metres and seconds")
        progress.validation_losses.append(validation_loss(network, validation, schedule.seed))
        progress.training_losses.append(sum(losses) / len(losses))
        if progress.epochs_since_best == 0:
            progress.best_weights = deepcopy(network.state_dict())
        checkpoint.states = {"network": network.state_dict(), "optimiser": optimiser.state_dict()}
        checkpoint.save()
        report(progress)
    checkpoint.states = deepcopy(checkpoint.states)  # the states share tensors with the network
    network.load_state_dict(progress.best_weights)
    return progress


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def open_run(path: Path, out: Path, setting: tuple[object, ...], schedule: Schedule, *, overwrite: bool) -> Checkpoint:
    """Start, resume or continue a run. `setting` is the model card, then whatever else must not change during a run."""
    card, *rest = setting
    # The run's length is not in the fingerprint. Version 0.1.0 included it, and its checkpoints are accepted too.
    new, old = (digest(repr((card, s, *rest)).encode()) for s in (replace(schedule, epochs=0, patience=0), schedule))
    run = Checkpoint.load(path) if path.exists() else Checkpoint(path, new)
    done, is_same = len(run.progress.training_losses), run.fingerprint in (new, old)
    if run.progress.finished_with is not None:
        epochs, patience = run.progress.finished_with
        if is_same and schedule.epochs > done and (schedule.epochs > epochs or schedule.patience > patience):
            run.progress.continued_from, run.progress.finished_with = done, None
        elif overwrite or not out.exists():
            run = Checkpoint(path, new)
        else:
            advice = f"give --epochs above {max(epochs, done)} to continue it" if is_same else "choose another name"
            origin = f"{done} epochs" if is_same else "other data or settings"
            raise InputError(f"{out}: already exists, from a run of {origin}; {advice}, or replace it with --force")
    elif not is_same:
        raise InputError(f"{path}: is from a run with other data or settings; {_RESTART_ADVICE}")
    is_own = out.is_file() and digest(read_bytes(out)) == run.progress.exported
    for output in (out, out.with_suffix(".loss.png")):
        check_writable(output, overwrite=overwrite or is_own or (bool(run.progress.exported) and not out.exists()))
    run.fingerprint = new
    return run
