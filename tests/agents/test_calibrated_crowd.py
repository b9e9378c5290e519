import numpy as np
import pytest

from benchmarks import exits, meeting_runs
from benchmarks import walker_runs as runs
from benchmarks.layouts import any_layout
from dynosim import Command, load_scenario
from dynosim.sim.simulation import Simulation
from dynosim.training.calibration.clips import separations
from dynosim.training.calibration.measures import measure, pool_samples


def trip(start, goal, **more):
    return {"start": start, "waypoints": [goal], "speed": 1.3, **more}


def walk(people, seconds, walls=(), seed=0, **calibrated):
    scenario = {"world": {"walls": list(walls)}, "crowd": {"people": people}}
    return runs.walk_with({"model": "calibrated", "calibrated": calibrated})(scenario, round(10 * seconds), seed)


def speeds(paths):
    return np.linalg.norm(np.diff(paths, axis=0), axis=2) * 10


@pytest.mark.parametrize(("side", "sign"), [("right", -1), ("left", 1)])
@pytest.mark.parametrize("offset", [-0.05, 0.0, 0.05])
def test_two_who_meet_head_on_swerve_early_to_their_side_and_keep_their_pace(side, sign, offset):
    paths = walk([trip([0, 0], [20, 0]), trip([12, offset], [-8, offset])], 7, side=side)
    apart = separations(paths)[:, 0, 1]
    assert apart.min() > 0.5
    assert speeds(paths)[25:].min() > 1.15
    first, second = paths[np.argmax(apart < 2.0), :, 1]
    assert sign * (first - second) > 0.15


def test_with_no_side_to_keep_people_still_pass():
    paths = walk([trip([0, 0], [10, 0]), trip([10, 0], [0, 0])], 11, side="none")
    assert separations(paths).min() > 0.5
    np.testing.assert_allclose(paths[-1], [[10, 0], [0, 0]], atol=0.2)


def test_the_one_behind_does_most_of_an_overtaking():
    paths = walk([trip([0, 0], [40, 0], speed=1.6), trip([3, 0], [40, 0], speed=0.7)], 8)
    fast, slow = np.abs(paths[..., 1]).max(axis=0)
    assert paths[-1, 0, 0] > paths[-1, 1, 0] + 1
    assert fast > 2 * slow


def test_variety_changes_the_gaps_that_people_keep():
    def closest(variety):
        pairs = [trip([x, 10 * k], [10 - x, 10 * k], radius=0.18) for k in range(8) for x in (0, 10)]
        return separations(walk(pairs, 6, variety=variety)).min(axis=(0, 2))

    assert np.ptp(closest(0.0)) < 1e-3
    assert np.ptp(closest(0.25)) > 0.02


@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_group_in_single_file_ends_side_by_side(size):
    people = [trip([-0.8 * k, 0], [40, 0], group="a", speed=1.2 + 0.05 * k) for k in range(size)]
    x, y = walk(people, 12)[-1].T
    assert np.ptp(x) < 0.35
    assert np.diff(np.sort(y)) == pytest.approx(0.7, abs=0.15)


def test_a_group_gets_through_a_door_for_one():
    people = [trip([0, y], [10, y], group="a") for y in (-0.7, 0, 0.7)]
    assert (walk(people, 12, [[5, 0.35, 5, 5], [5, -0.35, 5, -5]])[-1, :, 0] > 9).all()


def test_someone_behind_a_wall_has_no_effect():
    wall, walker = [[-2, 0.3, 12, 0.3]], trip([0, 0], [10, 0])
    np.testing.assert_array_equal(
        walk([walker], 8, wall)[:, 0], walk([walker, trip([10, 0.6], [0, 0.6])], 8, wall)[:, 0]
    )


def test_coincident_people_separate_slowly():
    paths = walk([{"start": [0, 0]}] * 6, 4)
    assert separations(paths)[-1].min() > 0.33
    assert speeds(paths).max() < 2.0


@pytest.mark.parametrize(("seed", "dt"), [(0, 0.1), (1, 0.25), (2, 0.05)])
def test_in_generated_buildings_nobody_crosses_a_wall_overlaps_or_sticks(seed, dt):
    layout, rng = any_layout(seed), np.random.default_rng(seed)
    start, goal = ([layout.free_point(rng).tolist() for _ in range(12)] for _ in range(2))
    crowd = {"model": "calibrated", "people": [trip(*ends, then="leave") for ends in zip(start, goal, strict=True)]}
    simulation = Simulation(load_scenario({"dt": dt, "world": layout.settings(), "crowd": crowd}), seed)
    while len(simulation.people.ids) and simulation.time < 60:
        before = dict(zip(simulation.people.ids, simulation.people.positions, strict=True))
        simulation.step(Command(0.0, 0.0))
        people = simulation.people
        assert all(map(layout.world.line_is_clear, map(before.get, people.ids), people.positions))
        gaps = separations(people.positions[None])[0] - people.radii - people.radii[:, None]
        assert simulation.time < 1 or gaps.min(initial=1) > -0.03
    assert not len(simulation.people.ids)


def meet_robot(person, speed, walls=(), **robot):
    robot = {"start": [0, 0, 0], "goal": [40, 0], **robot}
    scenario = {"world": {"walls": list(walls)}, "robot": robot, "crowd": {"model": "calibrated", "people": [person]}}
    simulation, gap = Simulation(load_scenario(scenario), 0), np.inf
    for _ in range(120):
        simulation.step(Command(speed, 0.0))
        (*here, radius), (*there, robots_radius) = simulation.bodies()
        gap = min(gap, np.hypot(*np.subtract(here, there)) - radius - robots_radius)
    return gap, simulation.people.positions[0]


@pytest.mark.parametrize(
    "person", [trip([10, 0], [-2, 0]), trip([4, -5], [4, 5]), {"start": [6, 0.05]}, trip([3, 0], [30, 0], speed=0.5)]
)
def test_people_avoid_a_robot_that_drives_at_them_only_if_they_see_it(person):
    assert meet_robot(person, 1.0)[0] > 0.1
    assert meet_robot(person, 1.0, visible=False)[0] < 0


def test_people_pass_a_parked_robot_on_the_side_that_has_room():
    gap, end = meet_robot(trip([-5, -0.2], [5, -0.2]), 0.0, [[-6, -0.55, 6, -0.55], [-6, 1.2, 6, 1.2]])
    assert gap > 0.05
    assert end[0] > 4.5


def test_speed_falls_with_density_as_in_the_hermes_corridor():
    model = runs.walk_with({"model": "calibrated"})
    densities, real = [0.47, 1.17, 1.66, 2.13, 2.34], [1.32, 1.17, 0.98, 0.60, 0.43]
    for density in densities:
        got = runs.stream(model(runs.filled_corridor(1.8, 1.8, density, 20), 70, 0) - [0, 5], 1.8, 0.4, 1.0)
        assert got.density == pytest.approx(density, abs=0.3)
        assert got.speed == pytest.approx(np.interp(got.density, densities, real), abs=0.2)


def test_a_wide_exit_passes_about_two_people_a_second_for_each_metre():
    assert exits.flow(runs.walk_with({"model": "calibrated"}), 2.0, 0.2, 0) == pytest.approx(4.0, rel=0.1)


def test_recorded_meetings_with_a_robot_are_reproduced(data):
    for scenes in meeting_runs.FITTED.values():
        cases = [meeting for scene in scenes for meeting in meeting_runs.meetings(scene)]
        real = [meeting_runs.closest_approach(*meeting) for meeting in cases]
        acted = meeting_runs.act_all(cases, {"model": "calibrated"}, 0, 1)
        assert np.percentile(acted.closest, [10, 50, 90]) == pytest.approx(np.percentile(real, [10, 50, 90]), abs=0.15)
        assert not acted.touches.any()


@pytest.mark.parametrize(("keys", "low", "high"), [({}, 0.45, 0.75), ({"robot_gap": 0.2}, 0.85, 1.15)])
def test_robot_gap_widens_the_pass(keys, low, high):
    line = np.linspace([0, 0], [5, 0], 51)
    meeting = meeting_runs.Meeting(line, [4.5, 0.05] - line / 2)
    closest = meeting_runs.act_all([meeting], {"model": "calibrated", "calibrated": keys}, 0, 6).closest
    assert low < closest.min() < closest.max() - 0.05 < high


def test_lanes_form_in_two_way_flow():
    paths = runs.walk_with({"model": "calibrated"})(runs.two_way_corridor(3.6, 3.0), 400, 0)
    order, shuffled = runs.lane_order(paths)
    assert order > 0.7 > 0.4 > shuffled


def test_recorded_head_on_encounters_are_reproduced(data):
    model, parts = runs.walk_with({"model": "calibrated"}), []
    for real, scenario in map(runs.citr, runs.HELD_OUT["citr"][:2]):
        parts.append(measure(model(scenario, len(real), 0), real, np.ones(real.shape[1], bool)))
    samples = pool_samples(parts)
    assert samples["ade"].mean() < 0.4
    assert np.median(samples["slowest_speed"]) > 1.0
    assert np.percentile(samples["closest_pass"], 10) > 0.5
