"""From tracks to a trained prior."""

import math
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from time import perf_counter
from typing import Any, cast, get_args

import numpy as np

from dynosim.core import seeds
from dynosim.core.errors import InputError, suggest, warn
from dynosim.core.progress import progress_bar
from dynosim.forecasting.model_file import Kind, MotionModel, load_model
from dynosim.forecasting.registry import model_path
from dynosim.formats.files import atomic_path, check_writable, read_bytes
from dynosim.formats.tables.table import Hints
from dynosim.formats.tracks.scenes import typical_step
from dynosim.training.batches import draw_batch
from dynosim.training.corpus import Corpus, check_splits, read_source
from dynosim.viewer.plots.figures import plot_losses, save_figure

_BATCH_SIZE = 384  # people
_MAX_BATCHES = 200  # per epoch, so that a large dataset is still validated and checkpointed often
_EXPORT_SECONDS = 15.0  # of a time limit, kept for the last validation, the export and the calibration
_COARSE_STEP = 0.3  # seconds; from this time step up, the defaults are ETH/UCY's 8 observed and 12 predicted steps
_LIMITS = {
    "epochs": (1, 1e6),
    "minutes": (0.01, 1e6),
    "patience": (1, 1e6),
    "dt": (0.02, 5),
    "history": (3, 200),
    "horizon": (2, 200),
    "noisy-share": (0, 1),
    "seed": (0, 2**62),
}


def train(
    data: str | Path | Sequence[str | Path],
    *,
    model: str | None = None,
    out: str | Path,
    from_model: str | Path | None = None,
    epochs: int = 20,
    minutes: float | None = None,
    patience: int = 8,
    dt: float | None = None,
    history: int | None = None,
    horizon: int | None = None,
    noisy_share: float = 0.75,
    frame_rate: float | None = None,
    columns: str | None = None,
    skip_bad_rows: bool = False,
    device: str | None = None,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = False,
) -> dict[str, Any]:
    """Train a motion prior, calibrate its covariances and export it. This needs the `train` extra.

    A checkpoint stays beside `out`. The same call resumes an interrupted run, and one with more `epochs` continues a
    finished run and replaces the model that it wrote.

    Args:
        data: Generated datasets and trajectory files, in any mix.
        model: "mlp", "gat" or "gat-fm". It may be left out with `from_model`.
        out: The .onnx file to write. A plot of the losses goes beside it.
        from_model: A shipped prior's name or a model file, to fine-tune. Its kind, `dt`, `history` and `horizon` stay.
        epochs: The maximum total number of epochs, each of up to 200 batches.
        minutes: The time limit of this call, with reading and export. The result then depends on the machine's speed.
        patience: Stop after this many epochs without a better validation loss.
        dt: The model's time step in seconds; by default the data's, but at least 0.1.
        history: Positions observed, including the present one.
        horizon: Steps predicted.
        noisy_share: The share of scenes whose histories have a tracker's errors, from 0 to 1: those that a dataset
            stores, or else imitated ones.
        frame_rate, columns, skip_bad_rows: As for `read_trajectories`.
        device: A torch device; by default a CUDA GPU if there is one.
        seed: For the initial weights and the batches.
        overwrite: Replace files that another run wrote.
        progress: Show a bar on standard error.

    Returns:
        The model's shape, `epochs`, `seconds`, and figures on the data that `validated_on` names: `validation_loss`,
        and `ade` and `fde` in metres beside constant velocity's. Those data chose the epoch, so are no test set.
        With `from_model`, `start_ade` and `start_fde` are that model's.
    """
    started, out = perf_counter(), Path(out)
    start = None if from_model is None else model_path(str(from_model))
    if start is not None:
        model, dt, history, horizon = _shape_of(
            start, out, {"model": model, "dt": dt, "history": history, "horizon": horizon}
        )
    _check_arguments(model, out, (epochs, minutes, patience, dt, history, horizon, noisy_share, seed))
    checkpoint, plot = out.with_suffix(".checkpoint.pt"), out.with_suffix(".loss.png")
    for path in (out, plot):
        check_writable(path, overwrite=overwrite or checkpoint.exists())  # `open_run` checks whose files they are
    hints = Hints(frame_rate, columns, skip_bad_rows)
    sources = [read_source(Path(path), hints) for path in ([data] if isinstance(data, str | Path) else data)]
    dt = dt or max(min(typical_step(source.people, source.path) for source in sources), 0.1)
    history = history or (8 if dt >= _COARSE_STEP else round(1.9 / dt) + 1)
    horizon = horizon or (12 if dt >= _COARSE_STEP else round(2.4 / dt))
    corpora = [Corpus(source, dt, history, horizon) for source in sources]
    check_splits(corpora, sources)

    import torch

    from dynosim.training import export, fitting, networks, weights

    card = networks.make_card(cast(Kind, model), dt, history, horizon)
    earlier = load_model(start).card.trained_on if start else ()
    card = card.model_copy(update={"trained_on": (*earlier, *(source.path.resolve().name for source in sources))})
    torch.manual_seed(seed)
    try:
        network = networks.make_network(card).to(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    except (RuntimeError, AssertionError):
        raise InputError(f"--device {device}: torch has no such device here; use cpu") from None
    samples = sum(corpus.samples for corpus in corpora)
    schedule = fitting.Schedule(epochs, int(np.clip(samples // _BATCH_SIZE, 10, _MAX_BATCHES)), patience, seed)
    rng = seeds.stream(seed, "validation")
    count = schedule.batches // 8 + 2
    validation = [draw_batch(corpora, "validation", card, 2 * _BATCH_SIZE, noisy_share, rng) for _ in range(count)]
    setting: tuple[object, ...] = (card, noisy_share, [corpus.positions.sum() for corpus in corpora])
    start_loss, start_figures = math.inf, {}
    if start is not None:
        weights.load_weights(network, original := read_bytes(start), start)
        setting, start_loss = (*setting, fitting.digest(original)), fitting.validation_loss(network, validation, seed)
        figures = export.calibrate(load_model(start), validation)[1]
        start_figures = {f"start_{name}": figures[name] for name in ("ade", "fde")}
    run = fitting.open_run(checkpoint, out, setting, schedule, overwrite=overwrite)
    epochs_done = len(run.progress.training_losses)

    with progress_bar(shown=progress) as bar:
        task = bar.add_task("training", total=epochs, completed=epochs_done)

        def report(state: fitting.Progress) -> None:
            losses = state.validation_losses
            bar.update(task, completed=len(losses), description=f"validation loss {losses[-1]:.4f}")

        draw = partial(draw_batch, corpora, "train", card, _BATCH_SIZE, noisy_share)
        rate = fitting.FINE_TUNING_RATE if start else fitting.LEARNING_RATE
        deadline = started + 60 * (minutes or math.inf) - _EXPORT_SECONDS
        state = fitting.fit(network, draw, validation, schedule, run, report, rate=rate, deadline=deadline)
    if perf_counter() >= deadline:  # so that the same call continues the run
        epochs = len(state.validation_losses)
    if start is not None and start_loss < min(state.validation_losses):
        warn(f"no epoch did better than {from_model} on the validation data, so its weights are kept, and calibrated")
        weights.load_weights(network, original, start)

    exported = export.to_onnx(network)
    calibration, figures = export.calibrate(MotionModel(export.with_card(exported, card), out), validation)
    card = card.model_copy(update={"calibration": calibration})
    save_figure(plot_losses(state.training_losses, state.validation_losses, out.name), plot, overwrite=True)
    with atomic_path(out, overwrite=True) as temporary:
        temporary.write_bytes(content := export.with_card(exported, card))
    state.finished_with, state.exported = (epochs, patience), fitting.digest(content)
    run.save()
    summary = {"model": model, "dt": dt, "history": history, "horizon": horizon, "samples": samples}
    summary |= {"epochs": len(state.validation_losses), "resumed_after": epochs_done or None}
    parts = "; ".join(corpus.validated_on for corpus in corpora if corpus.validated_on)
    summary["validated_on"] = f"{parts}, with a tracker's errors in {noisy_share:.0%} of the scenes"
    summary["validation_loss"] = min(start_loss, *state.validation_losses)
    return summary | figures | start_figures | {"seconds": perf_counter() - started}


def _shape_of(start: Path, out: Path, given: dict[str, Any]) -> list[Any]:
    """The model's own value of each argument in `given`, which may only repeat it."""
    card = load_model(start).card
    if start.resolve() == out.resolve():
        raise InputError(f"{out}: is the model that --from reads; choose another --out")
    own = {name: getattr(card, "kind" if name == "model" else name) for name in given}
    for name, value in given.items():
        if value not in (None, own[name]):
            raise InputError(f"--{name} {value}: the model of --from has {own[name]}, which stays; leave out --{name}")
    return list(own.values())


def _check_arguments(model: str | None, out: Path, numbers: Sequence[float | None]) -> None:
    """`numbers` are in the order of `_LIMITS`."""
    if missing := [name for name in ("torch", "torch_geometric", "onnx", "onnxscript") if find_spec(name) is None]:
        raise InputError(f"training needs {missing[0]}; install the 'train' extra with pip install '.[train]'")
    if model is None:
        raise InputError("give --model (mlp, gat or gat-fm) for a new prior, or --from to fine-tune one")
    if model == "gat-mc":
        raise InputError("gat-mc runs a 'gat' model: train that, and use it with --set tracker.monte_carlo=true")
    if model not in get_args(Kind):
        raise InputError(f"unknown model '{model}'; {suggest(model, get_args(Kind))}")
    if out.suffix.lower() != ".onnx":
        raise InputError(f"{out}: end a model's name in .onnx")
    for (flag, (low, high)), value in zip(_LIMITS.items(), numbers, strict=True):
        if value is not None and not low <= value <= high:
            raise InputError(f"--{flag} must be from {low:g} to {high:g}, not {value}")
