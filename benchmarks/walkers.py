"""Every crowd model against real walkers (CITR, HERMES, ETH/UCY), and the calibrated crowd's speed beside JuPedSim."""

import math
from collections.abc import Callable, Sequence
from time import process_time

import numpy as np

from benchmarks import walker_runs as runs
from benchmarks.common import show, sized
from benchmarks.walker_peers import MODELS, STEPS, Peer, walk_with_peer
from dynosim import load_scenario
from dynosim.agents.models.calibrated.settings import PERSON_DEFAULTS
from dynosim.agents.settings import CrowdSettings
from dynosim.core.arrays import Floats
from dynosim.sim.simulation import Simulation
from dynosim.training.calibration import measures
from dynosim.training.calibration.clips import DT
from dynosim.training.calibration.measures import Samples, measure, pool_samples
from dynosim.training.calibration.replay import ClipReplay, ReplaySet
from dynosim.world.world import World

OURS = ("calibrated", "hsfm", "orca")
SEEDS = range(sized(5, 1))
Walks = dict[str, runs.Walk]


def straight_line(scenario: runs.Scenario, ticks: int, _: int) -> Floats:
    people = scenario["crowd"]["people"]
    starts, speeds = np.array([each["start"] for each in people]), np.array([[each["speed"]] for each in people])
    trips = np.array([each["waypoints"][0] for each in people]) - starts
    return starts + DT * np.arange(ticks)[:, None, None] * speeds * trips / np.linalg.norm(trips, axis=1, keepdims=True)


def acted_again(names: Sequence[str], walks: Walks) -> dict[str, Samples]:
    cases = [(real, scenario, np.ones(real.shape[1], bool)) for real, scenario in map(runs.citr, names)]
    return {"real": pool_samples(measure(real, real, everyone) for real, _, everyone in cases)} | {
        model: pool_samples(
            measure(walk(scenario, len(real), seed), real, everyone)
            for real, scenario, everyone in cases
            for seed in SEEDS[: len(SEEDS) if model in ("calibrated", "learned") else 1]  # the others draw nothing
        )
        for model, walk in walks.items()
    }


def show_distributions(title: str, samples: dict[str, Samples]) -> None:
    table = measures.table(samples)
    show(f"{title}: p10 / median / p90", table.titles, table.rows)


def one_way(walks: Walks) -> None:
    """The last 40 s of 70 are measured."""
    names = [*runs.HELD_OUT["hermes"], *runs.FITTED["hermes"]][: sized(6, 1)]
    rows: dict[str, list[runs.Stream]] = {model: [] for model in ("real", *walks)}
    for name in names:
        width, opening = runs.widths(name)
        rows["real"].append(real := runs.stream(runs.hermes(name), width))
        for model, walk in walks.items():
            paths = [walk(runs.fed_corridor(width, opening, real), sized(700, 60), seed) for seed in _seeds(model)]
            rows[model].append(runs.Stream(*np.mean([runs.stream(each, width, 3 / 7, 1) for each in paths], axis=0)))
    titles = [name + (" (held out)" if name in runs.HELD_OUT["hermes"] else "") for name in names]
    cells = [[model, *(" / ".join(f"{value:.2f}" for value in each) for each in row)] for model, row in rows.items()]
    show("HERMES one way: people per m² / m/s / people per second", ["People", *titles], cells)


def packed(walk: runs.Walk) -> None:
    """With no exit, density alone has to slow people. The crowd thins, so the real speed is interpolated."""
    names = (*runs.HELD_OUT["hermes"], *runs.FITTED["hermes"])[: sized(6, 1)]
    densities, speeds = np.array(sorted(runs.stream(runs.hermes(name), 1.8)[:2] for name in names)).T
    rows = []
    for density in densities[:5].tolist():
        paths = [walk(runs.filled_corridor(1.8, 1.8, density, 26), sized(100, 20), seed) for seed in SEEDS[:3]]
        got = np.mean([runs.stream(each - [0, 5], 1.8, 0.4, 1) for each in paths], axis=0)
        rows.append([density, *got[:2].tolist(), float(np.interp(got[0], densities, speeds))])
    show("A filled corridor, seconds 4 to 10", ["Filled to (per m²)", "Measured", "Speed (m/s)", "Real speed"], rows)


def two_way(walks: Walks) -> None:
    def row(paths: Floats) -> list[float]:
        return [*runs.stream(paths, 3.6)[:2], *runs.lane_order(paths)]

    real = row(runs.hermes(runs.HELD_OUT["two-way"][0]))
    scenario = runs.two_way_corridor(3.6, 3.6 * real[0] * real[1])
    rows = [["real", *real]] + [
        [model, *np.mean([row(walk(scenario, sized(800, 200), seed)) for seed in _seeds(model)], axis=0).tolist()]
        for model, walk in walks.items()
    ]
    show("HERMES both ways (held out)", ["People", "People per m²", "Speed (m/s)", "Lane order", "Shuffled"], rows)


def _seeds(model: str) -> range:
    return SEEDS if model == "calibrated" else SEEDS[:1]


def tick_times(count: int, peers: bool) -> list[float]:
    """Milliseconds of CPU per 0.1 s, for the same people in a walled square. Ours has its routing and decisions in."""
    side = math.sqrt(3 * count)
    corners = [(0, 0), (side, 0), (side, side), (0, side)]
    walls = [[*corners[k - 1], *corners[k]] for k in range(4)]
    scenario = load_scenario({"world": {"walls": walls}, "crowd": {"model": "calibrated", "count": count}})
    crowd = Simulation(scenario, 0).crowd
    people, times = crowd.people, [_best_time(lambda: crowd.step())]
    for model in MODELS.values() if peers else ():
        peer = Peer(model, corners)
        for start, goal in zip(people.positions, people.goals, strict=True):
            peer.add(start, goal, sum(PERSON_DEFAULTS["speed"]) / 2)
        times.append(_best_time(lambda simulation=peer.simulation: simulation.iterate(STEPS)))  # type: ignore[misc]
    return times


def _best_time(tick: Callable[[], object]) -> float:
    times = []
    for _ in range(sized(5, 1)):
        started = process_time()
        for _ in range(10):
            tick()
        times.append((process_time() - started) * 100)
    return min(times[1:] or times)  # the first round starts from rest, and loads code


def main() -> None:
    walks = {model: runs.walk_with({"model": model}) for model in OURS[: sized(3, 1)]}
    walks |= {name: walk_with_peer(model) for name, model in list(MODELS.items())[: sized(2, 1)]}
    in_the_open = (
        {"straight line": straight_line} | walks | sized({"learned": runs.walk_with({"model": "learned"})}, {})
    )
    held_out, fitted = runs.HELD_OUT["citr"], runs.FITTED["citr"]
    groups = {"head on, held out": held_out[:2], "head on, fitted": fitted[:2], "one way, held out": held_out[2:]}
    for title, names in list(groups.items())[: sized(3, 1)]:
        show_distributions(f"CITR {title}", acted_again(names, in_the_open))

    clips = [clip for name in runs.HELD_OUT["ethucy"][: sized(2, 1)] for clip in runs.ethucy(name, sized(15, 1))]
    trial = ReplaySet(ClipReplay(clip, World()) for clip in clips)
    samples = {"real": trial.real} | {
        model: trial.simulate(CrowdSettings(model=model)) for model in OURS[: sized(3, 1)]
    }
    show_distributions("UCY zara02 and students003 (held out)", samples)

    one_way(walks)
    packed(walks["calibrated"])
    two_way(walks)

    counts = sized((1000, 10_000), (100, 200))
    (ours, *theirs), (large,) = tick_times(counts[0], peers=True), tick_times(counts[1], peers=False)
    rows = [(name, time, time / ours) for name, time in zip(["calibrated", *MODELS], [ours, *theirs], strict=True)]
    show(f"{counts[0]:,} people for 0.1 s", ["Model", "CPU (ms)", "Times ours"], rows)
    print(f"{counts[1]:,} people cost {large / ours:.1f} times {counts[0]:,}.")
