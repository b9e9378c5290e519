"""Generates the training data, and trains the shipped priors into `out/weights`. `make weights` installs them."""

from pathlib import Path
from time import perf_counter

import dynosim
from benchmarks.common import ROOT, data_folder, show

OUT = ROOT / "out"
_CROWD_ALONE = {"robot": None, "time_limit": 20}
# Scenario, changes, episodes and first seed, far from the seeds that any figure is measured on.
DATASETS = {
    "crossing": ("crossing", {"perception": "oracle"}, 6000, 100_000),
    # The robot crosses in seconds, so long walks come from episodes in which it only watches.
    "watching": ("crossing", {"perception": "oracle", "robot.goal": None}, 600, 200_000),
    **{name: (name, _CROWD_ALONE, 100, 300_000) for name in ("circle-20", "circle-5", "groups", "corridor", "doorway")},
}
# Never zara02, the students files or dynoslam_60: figures are measured on those.
RECORDINGS = (
    *(f"ethucy/{name}.txt" for name in ("eth_obsmat", "biwi_hotel", "crowds_zara01", "crowds_zara03", "uni_examples")),
    "juelich/bi_corr_400_b_03.txt",
)
MODELS = {name: {"epochs": n, "patience": n} for name, n in {"gat": 30, "mlp": 20, "gat-fm": 80}.items()}


def main() -> None:
    rows = []
    data: list[Path] = [OUT / "datasets" / name for name in DATASETS]
    for folder, (scenario, changes, episodes, seed) in zip(data, DATASETS.values(), strict=True):
        started = perf_counter()
        dynosim.generate(
            dynosim.load_scenario(scenario, changes | {"prior": "cvm"}),
            out=folder,
            episodes=episodes,
            seed=seed,
            progress=True,
        )
        rows.append((f"generate {folder.name}", (perf_counter() - started) / 60))
    data += [data_folder() / name for name in RECORDINGS]
    for model, options in MODELS.items():
        figures = dynosim.train(
            data, model=model, out=OUT / "weights" / f"{model}.onnx", overwrite=True, progress=True, **options
        )
        rows.append((f"train {model}", figures["seconds"] / 60))
    show("Making the priors", ["Step", "Minutes"], rows)
