import json
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

from dynosim import InputError, train
from dynosim.forecasting.model_file import MotionModel, load_model
from dynosim.forecasting.model_inputs import SURROUNDINGS, model_inputs
from dynosim.forecasting.registry import model_path
from dynosim.formats.tables.table import NO_HINTS
from dynosim.training import batches, export, fitting, networks, weights
from dynosim.training.corpus import Corpus, read_source


@pytest.fixture
def circling(write):
    """People who walk in circles, which constant velocity cannot predict."""
    rows = [
        f"{0.4 * (k + 5 * i):.1f},{i},{10 * i + 3 * np.cos(0.15 * k + i):.4f},{3 * np.sin(0.15 * k + i):.4f}"
        for i in range(30)
        for k in range(50)
    ]
    return write("circling.csv", "\n".join(["time,id,x,y", *rows]))


@pytest.mark.parametrize("kind", ["gat", "gat-fm"])
def test_the_export_is_the_torch_model_at_any_size(kind):
    torch.manual_seed(0)
    card, rng = networks.make_card(kind, dt=0.2, history=5, horizon=4), np.random.default_rng(0)
    network = networks.make_network(card)
    for values in network.parameters():
        torch.nn.init.normal_(values, std=0.1)
    model = MotionModel(content := export.with_card(export.to_onnx(network), card), Path("test"))
    weights.load_weights(read_back := networks.make_network(card), content, Path("test"))
    torch.testing.assert_close(read_back.state_dict(), network.state_dict())
    for count in (1, 2, 23):
        inputs = model_inputs(rng.normal(0, 0.2, (count, 5, 2)).cumsum(axis=1), rng.random((count, 3)) / 5, 0.2)
        noise = rng.standard_normal((count, 3, card.noise_size)).astype(np.float32)
        tensors = [torch.as_tensor(array) for array in inputs]
        expected = [network(tensors, torch.as_tensor(noise[:, [s]]))[0].detach() for s in range(3)]
        np.testing.assert_allclose(model.futures(inputs, noise)[0], np.concatenate(expected, axis=1), atol=2e-4)


def test_training_learns_what_constant_velocity_misses(cli, circling):
    figures = cli(
        "train",
        circling,
        "--model",
        "mlp",
        "--horizon",
        4,
        "--noisy-share",
        0,
        "--epochs",
        12,
        "--out",
        "m.onnx",
        "--json",
    ).json
    assert figures["ade"] < 0.3 * figures["cvm_ade"]
    card = json.loads(onnx.load("m.onnx").metadata_props[0].value)
    assert (card["dt"], card["history"], card["horizon"]) == (0.4, 8, 4)
    assert sorted(path.name for path in Path().glob("m.*")) == ["m.checkpoint.pt", "m.loss.png", "m.onnx"]
    assert b"networks.py" not in Path("m.onnx").read_bytes()
    ours, steady = (cli("forecast", circling, "--prior", p, "--horizon", 4, "--json").json for p in ("m.onnx", "cvm"))
    assert ours["ade"] < 0.3 * steady["ade"]


def test_an_interrupted_run_resumes_to_the_same_weights(circling, tmp_path):
    card = networks.make_card("gat-fm", 0.4, 4, 4)
    corpora = [Corpus(read_source(circling, NO_HINTS), 0.4, 4, 4)]

    def draw(rng):
        return batches.draw_batch(corpora, "train", card, 32, 0.5, rng)

    def fit(name, stop_after=None, fingerprint="same"):
        def report(progress):
            if len(progress.training_losses) == stop_after:
                raise KeyboardInterrupt

        torch.manual_seed(0)
        network, schedule = (
            networks.make_network(card),
            fitting.Schedule(epochs=3, batches=2, patience=3, seed=0),
        )
        run = fitting.open_run(tmp_path / name, tmp_path / "m.onnx", (card, fingerprint), schedule, overwrite=False)
        fitting.fit(network, draw, [draw(np.random.default_rng(0))], schedule, run, report)
        return network.state_dict()

    with pytest.raises(KeyboardInterrupt):
        fit("stopped", stop_after=1)
    with pytest.raises(InputError, match="other data"):
        fit("stopped", fingerprint="other")
    torch.testing.assert_close(fit("stopped"), fit("whole"), rtol=0, atol=0)


@pytest.fixture
def no_export(monkeypatch):
    """The real export takes seconds, and is tested above. The file then holds the raw weights."""

    def to_onnx(network):
        return b"".join(values.detach().numpy().tobytes() for values in network.parameters())

    monkeypatch.setattr(export, "to_onnx", to_onnx)
    monkeypatch.setattr(export, "calibrate", lambda model, validation: ({}, {"ade": 0.0, "fde": 0.0}))
    monkeypatch.setattr(export, "with_card", lambda model, card: model)
    monkeypatch.setattr("dynosim.training.train.MotionModel", lambda *_: None)
    monkeypatch.setattr("dynosim.training.train.plot_losses", lambda *_: None)
    monkeypatch.setattr("dynosim.training.train.save_figure", lambda _, path, overwrite: path.touch())


@pytest.mark.parametrize("name", ["gat-fm", "gat", "tests/samples/model-v1.onnx", "tests/samples/model-v2.onnx"])
def test_the_weights_read_from_a_model_file_predict_what_the_file_does(request, name):
    path, rng = request.config.rootpath / model_path(name), np.random.default_rng(0)
    model = load_model(path)
    weights.load_weights(network := networks.make_network(model.card), path.read_bytes(), path)
    past = rng.normal(0, 0.05, (4, 20, 2)).cumsum(axis=1) + rng.normal(size=(4, 1, 2))
    inputs = model_inputs(past, rng.random((4, 3)) / 5, 0.1, around=rng.random((4, SURROUNDINGS)))
    noise = rng.standard_normal((4, 1, model.card.noise_size)).astype(np.float32)
    predicted = network([torch.as_tensor(array) for array in inputs], torch.as_tensor(noise))[0].detach()
    np.testing.assert_allclose(predicted, model.futures(inputs, noise)[0], atol=2e-4)


def test_a_time_limit_stops_fine_tuning_and_the_same_call_continues(circling, tmp_path, no_export, recwarn):
    options = {"from_model": "mlp", "out": tmp_path / "m.onnx", "minutes": 0.01}  # less than the export's share
    first, second = train(circling, **options), train(circling, **options)
    assert [first[key] for key in ("model", "dt", "history", "epochs")] == ["mlp", 0.1, 20, 1]
    assert (second["resumed_after"], second["epochs"]) == (1, 2)
    start = np.frombuffer(options["out"].read_bytes(), np.float32)[:50]
    shipped = onnx.numpy_helper.to_array(onnx.load(model_path("mlp")).graph.initializer[0])
    np.testing.assert_allclose(start, shipped[0, :50], atol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give --model"),
        ({"from_model": "cvm"}, "'cvm' is not a trained prior"),
        ({"from_model": "gat-fm", "model": "mlp"}, "--model mlp: the model of --from has gat-fm"),
        ({"from_model": "mlp", "dt": 0.4}, "leave out --dt"),
        ({"from_model": "mlp", "history": 8}, "leave out --history"),
        ({"from_model": "mlp", "horizon": 12}, "leave out --horizon"),
        ({"from_model": "mlp", "out": model_path("mlp")}, "choose another --out"),
        ({"model": "mlp", "minutes": 0}, "--minutes must be"),
    ],
)
def test_conflicting_arguments_are_refused(circling, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        train(circling, **{"out": tmp_path / "m.onnx"} | options)


def test_a_finished_run_is_continued_and_replaces_only_its_own_model(circling, tmp_path, no_export):
    out = tmp_path / "m.onnx"

    def run(epochs, **options):
        return train(circling, model="mlp", out=out, epochs=epochs, **{"horizon": 2, "noisy_share": 0} | options)

    def losses():
        return fitting.Checkpoint.load(tmp_path / "m.checkpoint.pt").progress.validation_losses

    first, before, model = run(1), losses(), out.read_bytes()
    assert first["validated_on"].startswith(f"the latest 12% of the time steps of {circling}")
    with pytest.raises(InputError, match="give --epochs above 1 to continue"):
        run(1)
    with pytest.raises(InputError, match="other data or settings"):
        run(3, seed=1)
    more = run(3)
    assert (more["epochs"], more["resumed_after"], losses()[:1]) == (3, 1, before)
    assert more["validation_loss"] < first["validation_loss"] and out.read_bytes() != model
    out.write_bytes(b"someone else's")
    with pytest.raises(InputError, match="already exists"):
        run(4)
    assert run(1, overwrite=True)["resumed_after"] is None and out.read_bytes() == model


def test_the_augmentation_smoother_is_least_squares():
    detections, noise, process = np.random.default_rng(0).normal(size=12), 0.01, 0.03
    differences = np.diff(np.eye(12), axis=0) / 0.1
    rows = np.vstack(
        [
            np.eye(12) / noise**0.5,
            differences[:1] / (1 + process) ** 0.5,
            np.diff(differences, axis=0) / process**0.5,
        ]
    )
    expected = np.linalg.lstsq(rows, np.append(detections / noise**0.5, np.zeros(11)))[0]
    path, yes = np.column_stack([detections, -detections])[None], np.ones((1, 12), bool)
    batches._track(path, yes, np.full((1, 2), noise), np.array([process]), 0.1, yes[:, 0])
    np.testing.assert_allclose(path[0].T, [expected, -expected], atol=1e-9)


@pytest.mark.parametrize(("rows", "message"), [("", "no rows"), ("0,1,0,0\n0.4,1,0.4,0", "too short")])
def test_too_little_data_is_refused(write, tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        train(write("t.csv", f"time,id,x,y\n{rows}"), model="gat", out=tmp_path / "m.onnx")


def test_a_missing_extra_is_named(monkeypatch, circling, tmp_path):
    monkeypatch.setattr("dynosim.training.train.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"\[train\]"):
        train(circling, model="gat", out=tmp_path / "m.onnx")
