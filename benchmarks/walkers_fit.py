"""Fits the defaults of the calibrated crowd, on the runs in `FITTED` alone, and prints them beside those shipped."""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from benchmarks import walker_runs as runs
from benchmarks.common import TUNING_SEED, show, sized
from dynosim import load_scenario
from dynosim.agents.bodies import CrowdContext
from dynosim.agents.crowd import SimulatedCrowd
from dynosim.agents.models.calibrated.model import CalibratedCrowd
from dynosim.agents.settings import CrowdSettings
from dynosim.core.arrays import Floats
from dynosim.planners.routes.router import router_for
from dynosim.sim.assets import world_for
from dynosim.training.calibration.calibrate import Values, crowd_keys, defaults, search
from dynosim.training.calibration.clips import DT, Clip
from dynosim.training.calibration.measures import mismatch
from dynosim.training.calibration.replay import ClipReplay, ReplaySet
from dynosim.world.world import World

# From earlier trials on the same runs. None of them has a dense two-way flow, so `oncoming_weight` is not fitted.
FIRST_GUESS = {
    **{"tau": 0.37, "avoidance": 1.8, "horizon": 2.5, "passing_gap": 0.46, "braking": 0.27, "repulsion": 0.8},
    **{"personal_space": 0.45, "rear_view": 0.3, "time_gap": 0.3, "following": 0.8, "free_flow": 3.2},
    **{"jam_density": 2.4, "shuffle": 0.32, "door_caution": 0.3, "wall_gap": 0.26},
}


class Corridor:
    """A HERMES run, begun at its density. Setting up costs more than walking, so each trial walks a copy.

    With `packed`, it has that many times the density and no exit nearby: density alone must then slow people.
    """

    def __init__(self, name: str, seed: int, packed: float | None = None) -> None:
        self.width, opening = runs.widths(name)
        self.real, self.has_door = runs.stream(runs.hermes(name), self.width), opening < self.width and not packed
        self._ticks = sized(250, 30) if self.has_door else sized(80, 30)
        self._middle = 0.0 if self.has_door else 7.0
        length = 7 + self._middle + self._ticks * DT * self.real.speed
        opening, density = opening if self.has_door else self.width, self.real.density * (packed or 1)
        scenario = load_scenario(
            runs.filled_corridor(self.width, opening, density, length), {"crowd.model": "calibrated"}
        )
        world = world_for(scenario.world)
        self._model = CalibratedCrowd(CrowdContext(scenario.crowd, world, DT, 10, np.random.default_rng(seed)))
        router = router_for(world, scenario.crowd.largest_radius)
        self._crowd, self._shared = SimulatedCrowd(self._model, router, (), seed), [world, router, scenario.crowd]
        self._shared += scenario.crowd.people

    def stream(self, settings: CrowdSettings, seed: int) -> runs.Stream:
        model = _Trying(replace(self._model.context, settings=settings, rng=np.random.default_rng(seed)))
        crowd = deepcopy(self._crowd, {id(self._model): model} | {id(each): each for each in self._shared})
        paths = np.full((self._ticks, len(crowd.people.ids), 2), np.nan)
        for positions in paths:
            positions[crowd.people.ids - 1] = crowd.people.positions
            crowd.step()
        return runs.stream(paths - [0, self._middle], self.width, 0.25, 1.0)


class _Trying(CalibratedCrowd):
    """The copied people drew their `tau` before this trial's was known."""

    def advance(self, bodies: np.ndarray, robot: object) -> Floats:
        bodies["tau"] = self.context.settings.tau[0]
        return super().advance(bodies, None)


class Loss:
    """1 is a centimetre of head-on ADE, 0.05 m/s off the speed for a density, or a tenth of an exit's flow."""

    def __init__(self) -> None:
        self._citr = ReplaySet([ClipReplay(Clip(runs.citr(name)[0]), World()) for name in runs.FITTED["citr"]])
        # Two head-on runs are few, so each is also begun a little later, and walked backwards.
        meetings = [runs.citr(name)[0][::way] for name in runs.FITTED["citr"][:2] for way in (1, -1)]
        self._head_on = ReplaySet(ClipReplay(Clip(paths[late:]), World()) for paths in meetings for late in (0, 7, 14))
        clips = [clip for name in runs.FITTED["ethucy"][: sized(4, 1)] for clip in runs.ethucy(name, sized(4, 1))]
        self._ethucy = ReplaySet([ClipReplay(clip, World()) for clip in clips])
        names = runs.FITTED["hermes"][: sized(4, 1)]
        self._corridors = [[Corridor(name, TUNING_SEED + seed) for name in names] for seed in range(sized(3, 1))]
        self._diagram = np.array(sorted(corridor.real[:2] for corridor in self._corridors[0])).T
        for seed, corridors in enumerate(self._corridors):
            corridors += [Corridor("uo-180-180-120", TUNING_SEED + seed, packed) for packed in sized((1.0, 1.12), ())]

    def __call__(self, values: Values, number: int) -> float:
        settings, seed = CrowdSettings(**crowd_keys(values)), TUNING_SEED + number
        head_on = self._head_on.simulate(settings, seed)
        # Hardly swerving keeps nearest to the real paths, so the closest passes are held up to the real ones' 0.6 m.
        total = 100 * (head_on["ade"].mean() + max(0.6 - float(np.percentile(head_on["closest_pass"], 10)), 0.0))
        total += 0.3 * mismatch(self._citr.simulate(settings, seed), self._citr.real)
        total += 0.5 * mismatch(self._ethucy.simulate(settings, seed), self._ethucy.real)
        for corridor in self._corridors[number % len(self._corridors)]:
            got, real = corridor.stream(settings, seed), corridor.real
            total += abs(got.speed - np.interp(got.density, *self._diagram)) / 0.05
            if corridor.has_door:
                # Counted at the exit and from density times speed, the real flow differs by a few percent.
                flow = (real.flow + real.density * real.speed * corridor.width) / 2
                total += abs(got.flow / flow - 1) / 0.1 + abs(got.speed - real.speed) / 0.1
        return float(total)


def main() -> None:
    loss, rounds = Loss(), np.linspace(0, 1, sized(20, 1))
    fitted = search(loss, FIRST_GUESS, rounds, np.random.default_rng(TUNING_SEED))
    columns = {"First guess": FIRST_GUESS, "Fitted": fitted, "Shipped": defaults()}
    rows: list[list[object]] = [[name, *(values[name] for values in columns.values())] for name in fitted]
    seeds = range(100, sized(103, 101))
    rows.append(["loss", *(float(np.mean([loss(values, seed) for seed in seeds])) for values in columns.values())])
    show("The calibrated crowd's defaults", ["Setting", *columns], rows)
