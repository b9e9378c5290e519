"""ETH/UCY leave-one-out."""

import tempfile
from itertools import chain
from pathlib import Path

import numpy as np

import dynosim
from benchmarks.common import data_folder, show, sized
from dynosim.formats.tables.table import Hints
from dynosim.offline.forecasting import ForecastTest, score_scenes

FOLDS = {
    "univ": ["students001", "students003"],
    "eth": ["biwi_eth"],
    "hotel": ["biwi_hotel"],
    "zara1": ["crowds_zara01"],
    "zara2": ["crowds_zara02"],
}
TRAINING_ONLY = ["crowds_zara03", "uni_examples"]
FRAME_RATE = 25
FIGURES = ("min_ade", "min_fde", "min_ade_centres", "min_fde_centres", "ade", "fde")


def fold(name: str) -> list[float]:
    def files(names: list[str]) -> list[Path]:
        return [data_folder() / "ethucy" / f"{stem}.txt" for stem in names]

    def score(prior: str) -> dict[str, float]:
        tests = [ForecastTest(path, prior, hints=Hints(FRAME_RATE)) for path in files(FOLDS[name])]
        return score_scenes(test.predict(scene) for test in tests for scene in test.scenes[: sized(None, 10)])

    others = [*chain.from_iterable(stems for other, stems in FOLDS.items() if other != name), *TRAINING_ONLY]
    with tempfile.TemporaryDirectory() as folder:
        out = f"{folder}/fold.onnx"
        data = files(sized(others, others[-1:]))
        dynosim.train(data, model="gat-fm", out=out, noisy_share=0.1, epochs=sized(15, 1), frame_rate=FRAME_RATE)
        ours, steady = score(out), score("cvm")
    return [*(ours[figure] for figure in FIGURES), steady["ade"], steady["fde"]]


def main() -> None:
    rows = {name: fold(name) for name in sized(list(FOLDS), ["hotel"])}
    rows["average"] = np.mean(list(rows.values()), axis=0).tolist()
    titles = ["Left out", "Best of 20 draws", "Best of 20 centres", "Mean forecast", "cvm"]
    pairs = {name: [f"{ade:.3f} / {fde:.3f}" for ade, fde in np.reshape(row, (-1, 2))] for name, row in rows.items()}
    show("ETH/UCY, ADE / FDE (m)", titles, ([name, *row] for name, row in pairs.items()))
