"""Forecasts in the loop, from the robot's own tracks: whether their ellipses hold, and whether they respect walls."""

from typing import Any

import numpy as np

from benchmarks.common import data_folder, optional, replay, show, sized, summaries
from dynosim import Episode, load_scenario, read_trajectories
from dynosim.evaluation.reports.tables import cell

CITR_RATE = 29.97


def beside_citr(name: str) -> dict[str, Any]:
    """The robot stands 2 m to the side of a run, and watches all of it."""
    path = data_folder() / "citr" / f"{name}.csv"
    tracks = read_trajectories(path, frame_rate=CITR_RATE)
    start = [float(tracks.positions[:, 0].min()) - 2, float(tracks.positions[:, 1].mean()), 0]
    crowd = {"tracks": path, "frame_rate": CITR_RATE, "radius": 0.2}
    return {"name": name, "time_limit": float(np.ptp(tracks.times)), "robot": {"start": start}, "crowd": crowd}


def coverage() -> None:
    places: dict[str, tuple[list[Any], int]] = {"crossing": (["crossing"], sized(30, 1))}
    with optional("the recordings"):
        places |= sized(
            {
                "zara02": ([replay("crowds_zara02", 5.5)], 30),
                "students003": ([replay("students003", 7)], 15),
                "CITR": ([beside_citr(f"{kind}_{run}") for kind in ("head_on", "one_way") for run in range(1, 5)], 2),
            },
            {},
        )
    rows = []
    for name, (scenarios, seeds) in places.items():
        row = [name]
        for online in (True, False)[: sized(None, 1)]:
            found = summaries(scenarios, episodes=seeds, overrides={"tracker.calibrate": online})
            interval = found[0]["forecast_coverage_ci"] if len(found) == 1 else None
            row.append(cell(float(np.mean([each["forecast_coverage"] for each in found])), 3, interval))
        rows.append(row)
    show("Inside the 95% ellipse", ["Crowd", "Calibrated online", "As trained"][: len(rows[0])], rows)


def through_walls(prior: str) -> float:
    """The share of the mean forecasts in `house`, to 2 s, that cross a wall or furniture."""
    crossed = []
    for seed in range(sized(3, 1)):
        episode = Episode(load_scenario("house", {"time_limit": sized(60, 1)}), seed=seed, prior=prior)
        for frame in list(episode)[::5]:
            assert frame.belief is not None
            paths = np.concatenate(
                [frame.belief.people.positions[:, None], frame.belief.forecast.means[:, :20]], axis=1
            )
            crossed += [not all(map(episode.simulation.world.line_is_clear, path, path[1:])) for path in paths]
    return float(np.mean(crossed or [False]))


def main() -> None:
    coverage()
    rows = [[prior, f"{through_walls(prior):.2%}"] for prior in sized(("cvm", "gat-fm"), ("gat-fm",))]
    show("Mean forecasts through a wall", ["Prior", "Share"], rows)
