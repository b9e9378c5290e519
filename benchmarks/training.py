"""Generates the training data, and trains the shipped priors into `out/weights`. `make weights` installs them."""

import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import dynosim
from benchmarks.common import QUICK, ROOT, data_folder, show, sized
from benchmarks.training_scenes import scene

_CROWD_ALONE = {"robot": None, "time_limit": 20}
_CALIBRATED = {"crowd.model": "calibrated", "crowd.attitude": {"distracted": 0.15}, "crowd.kind": {"runner": 0.05}}
_AMONG_THEM = _CALIBRATED | {"perception": "oracle", "planner": "sfm", "sensors.lidar.enabled": False}
_ANYWHERE = {"x": [1, 15], "y": [1, 9]}
_BUILDING = {
    "time_limit": 30,
    "robot": {"start": _ANYWHERE, "goal": _ANYWHERE, "min_trip": 8, "radius": 0.28, "max_speed": 1.0},
    "crowd": {
        "count": 14,
        "routes": [
            {"start": _ANYWHERE, "waypoints": [_ANYWHERE | {"wait": [0, 3]}], "then": "wander"},
            {"start": _ANYWHERE, "waypoints": [_ANYWHERE], "then": "wander", "group_size": [1, 2]},
        ],
    },
}
# Scenario, changes, episodes and first seed, far from the seeds that any figure is measured on.
DATASETS: dict[str, tuple[Any, dict[str, Any], int, int]] = {
    "crossing": ("crossing", {"perception": "oracle", "planner": "sfm"}, 2500, 100_000),
    # The robot crosses in seconds, so long walks come from episodes in which it only watches.
    "watching": ("crossing", {"perception": "oracle", "robot.goal": None}, 300, 200_000),
    **{name: (name, _CROWD_ALONE, 100, 300_000) for name in ("circle-20", "circle-5", "groups", "corridor", "doorway")},
    **{name: (_BUILDING, _AMONG_THEM | {"world.layout": name}, 200, 400_000) for name in ("office", "ward", "shop")},
    **{
        f"calibrated-{name}": (name, _AMONG_THEM, 100, 500_000)
        for name in ("blind-corner", "corridor", "doorway", "intersection", "concourse")
    },
}
# Never zara02, the students files, CITR, dynoslam_60 or `house`: figures are measured on those.
RECORDINGS = (
    *(f"ethucy/{name}.txt" for name in ("eth_obsmat", "biwi_hotel", "crowds_zara01", "crowds_zara03", "uni_examples")),
    "juelich/bi_corr_400_b_03.txt",
)
EPOCHS = {"gat": 30, "mlp": 20, "gat-fm": 80}

# `gat-fm` is then fine-tuned on more crowds, which are cheap to simulate, and on the tracker's output.
CROWDS = {
    f"crowd-{k}": (scene(k), {"robot": None, "time_limit": 30}, 58 if k % 10 < 3 else 34, 600_000 + 1200 * k)
    for k in range(30)
}
TRACKED: dict[str, Any] = {f"lidar-{k}": (scene(k), {}, 11, 700_008 + 1200 * k) for k in range(100, 140)}
FINE_TUNING_EPOCHS = 120
_KEPT = ("crossing", "watching", "circle-20", "circle-5", "groups", "corridor", "doorway")  # so they are not forgotten


def make_priors(out: Path) -> None:
    rows, recordings = [], [data_folder() / name for name in sized(RECORDINGS, RECORDINGS[1:2])]

    def generate(datasets: dict[str, Any], prior: str | Path) -> list[Path]:
        started, names = perf_counter(), list(datasets)[: sized(None, 1)]
        for name in names:
            scenario, changes, episodes, seed = datasets[name]
            dynosim.generate(
                dynosim.load_scenario(scenario, changes | {"prior": str(prior)} | sized({}, {"time_limit": 4})),
                out=out / "datasets" / name,
                episodes=sized(episodes, 2),
                seed=seed,
                jobs=sized(None, 1),
                progress=not QUICK,
            )
        rows.append((f"generate {names[0]} to {names[-1]}", (perf_counter() - started) / 60))
        return [out / "datasets" / name for name in names]

    def train(data: list[Path], name: str, epochs: int, **options: Any) -> Path:
        path = out / f"{name}.onnx"
        options |= {"epochs": epochs, "patience": epochs, "overwrite": True, "progress": not QUICK}
        rows.append((f"train {name}", dynosim.train([*data, *recordings], out=path, **options)["seconds"] / 60))
        return path

    folders, shape = generate(DATASETS, "cvm"), sized({}, {"dt": 0.4, "horizon": 2})
    for model, epochs in sized(EPOCHS, {"mlp": 1}).items():
        train(folders, f"stages/{model}" if model == "gat-fm" else f"weights/{model}", epochs, model=model, **shape)
    if not QUICK:
        prior, kept = out / "stages/gat-fm.onnx", [folder for folder in folders if folder.name in _KEPT]
        folders = [*kept, *generate(CROWDS, "cvm"), *generate(TRACKED, prior)]
        train(folders, "weights/gat-fm", FINE_TUNING_EPOCHS, from_model=prior)
    show("Making the priors", ["Step", "Minutes"], rows)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:  # a quick run must leave nothing for `make weights` to install
        make_priors(sized(ROOT / "out", Path(scratch)))
