import numpy as np
import pytest

from dynosim import Episode, FlowMap, Forecast, GridPlanner, Tracks, load_scenario
from dynosim.core.records import OccupancyMap
from dynosim.flow.bending import bend
from dynosim.flow.costs import per_metre


def streams(*lanes, flow=None, length=13):
    """Each lane is (low y, high y, vx)."""
    rng, flow = np.random.default_rng(0), FlowMap() if flow is None else flow
    positions = np.vstack([rng.uniform((-length, low), (length, high), (3000, 2)) for low, high, _ in lanes])
    flow.fit(positions, np.repeat([(vx, 0) for *_, vx in lanes], 3000, axis=0) + rng.normal(0, 0.1, positions.shape))
    return flow


@pytest.mark.parametrize("resolution", [1.0, 0.25])
@pytest.mark.parametrize("cost", ["upstream", "cliff"])
def test_a_star_goes_with_the_flow_on_any_grid_and_follows_a_reversal(cost, resolution):
    blocked = np.zeros((10, 26), bool)
    blocked[3:7, 4:22] = True
    occupancy = OccupancyMap(
        np.kron(blocked, np.ones((round(1 / resolution),) * 2, bool)), resolution, np.array([-13, -5, 0.0])
    )
    flow = streams((2, 5, -1), (-5, -2, 1))
    planner = GridPlanner(occupancy, flow=flow, flow_cost=cost)
    assert planner.plan((-12, 1), (12, 1)).path[:, 1].min() < -2
    for _ in range(4):
        streams((2, 5, 1), (-5, -2, -1), flow=flow)
    assert planner.plan((-12, -1), (12, -1)).path[:, 1].max() > 2


def test_costs_are_per_metre_and_unobserved_space_is_not_free():
    corridor = OccupancyMap(np.zeros((1, 40), bool), 0.5, np.array([-10, 0, 0.0]))
    planner = GridPlanner(corridor, flow=streams((-2, 2, 1)), flow_weight=1)
    assert planner.plan((-5, 0.2), (5, 0.2)).cost == pytest.approx(10, abs=0.5)
    assert planner.plan((5, 0.2), (-5, 0.2)).cost == pytest.approx(30, abs=1.5)
    assert GridPlanner(corridor, flow=FlowMap(), flow_weight=1).plan((-5, 0.2), (5, 0.2)).cost == pytest.approx(15)


def test_the_intensity_cost_avoids_busy_areas():
    planner = GridPlanner(
        OccupancyMap(np.zeros((12, 26), bool), 1.0, np.array([-13, -6, 0.0])),
        flow=streams((-2, 2, 1)),
        flow_cost="intensity",
    )
    assert np.abs(planner.plan((-12, 0), (12, 0)).path[:, 1]).max() > 2


def path_of(scenario, changes):
    episode = Episode(load_scenario(scenario, {"perception": "oracle", "prior": "cvm", **changes}))
    path = np.array([frame.robot.pose[:2] for frame in episode])
    assert episode.result().outcome == "success"
    return path


@pytest.mark.parametrize(("planner", "route_weight"), [("mpc", 0), ("mppi", 0), ("straight", 4)])
def test_the_robot_changes_to_its_own_lane(tmp_path, planner, route_weight):
    streams((0, 3, -1), (-3, 0, 1)).save(tmp_path / "m.npz")
    scenario = {"robot": {"start": [-8, 0.3, 0], "goal": [8, 0.3]}, "planner": planner}
    path = path_of(scenario, {"flow.map": str(tmp_path / "m.npz"), "planners.route.flow_weight": route_weight})
    assert path[np.abs(path[:, 0]) < 2, 1].max() < -0.15


def test_the_route_changes_when_the_flow_does():
    changes = {"perception": "oracle", "prior": "cvm", "crowd": None, "planner": "straight", "robot.max_speed": 0.3}
    episode = Episode(load_scenario("two-corridors", changes))
    assert episode.step().route[:, 1].max() > 2
    streams((2, 5, -1), (-5, -2, 1), flow=episode.flow)
    assert [episode.step() for _ in range(25)][-1].route[:, 1].min() < -2


def test_the_map_holds_what_was_tracked_and_is_kept_for_the_next_episode(cli):
    run = ("run", "two-corridors", "--headless", "--set", "time_limit=4", "--set", "robot.goal=null", "--prior", "cvm")
    cli(*run, "--set", "sensors.range=6", "--save-flow", "first.npz")
    cli(*run, "--set", "sensors.range=6", "--flow", "first.npz", "--save-flow", "second.npz")
    cli(*run, "--set", "sensors.miss_rate=1", "--save-flow", "blind.npz")
    first, second, blind = (FlowMap.load(f"{name}.npz") for name in ("first", "second", "blind"))
    assert (second.observations, len(blind)) == (2 * first.observations, 0)
    assert first.cells.table["centre"][:, 0].max() < -4


def test_streams_reverse_at_the_set_time():
    scenario = load_scenario("two-corridors", {"robot": None, "crowd.reverse_at": 5, "time_limit": 40})
    frames = list(Episode(scenario))
    early, late = (
        frame.people.velocities[frame.people.positions[:, 1] > 2, 0].mean() for frame in (frames[40], frames[-1])
    )
    assert early < -0.8 < 0.8 < late


def test_forecasts_bend_beyond_two_seconds_or_out_of_sight():
    rng, flow = np.random.default_rng(0), FlowMap()
    points = rng.uniform(3, 8, 8000) * np.exp(1j * rng.uniform(0, 2 * np.pi, 8000))
    flow.fit(
        np.column_stack([points.real, points.imag]),
        np.column_stack([-points.imag, points.real]) / np.abs(points)[:, None],
    )
    times, start, north = np.arange(1, 21) / 10, np.array([[5.0, 0.0]] * 2), np.array([[0.0, 1.0]] * 2)
    people = Tracks(np.arange(2), start, north, np.zeros((2, 4, 4)), np.ones(2), np.array([0.0, 0.5]))
    straight = Forecast(times, start[:, None] + times[:, None] * north[:, None], np.tile(np.eye(2), (2, 20, 1, 1)))
    seen, hidden = bend(straight, people, flow.lookup(), 5.0).means
    np.testing.assert_allclose(seen[:20], straight.means[0])
    assert hidden[19, 0] < 4.85
    assert max(np.hypot(*seen[-1]), np.hypot(*hidden[-1])) < 6.3  # a straight line ends at 7.07
    np.testing.assert_allclose(bend(straight, people, FlowMap().lookup(), 5.0).means[:, -1], [[5, 5]] * 2)


def test_a_route_keeps_to_where_people_go_only_if_the_map_is_well_observed():
    """People go both ways round three sides of a yard, and nobody crosses it."""
    yard, strayed = OccupancyMap(np.zeros((14, 34), bool), 1.0, np.array([-2, -2, 0.0])), []
    for count in (1500, 30_000):
        rng, flow = np.random.default_rng(0), FlowMap(capacity=30)
        along = rng.uniform(0, 46, count)
        middles = np.column_stack([(along - 8).clip(0, 30), np.minimum(along, 46 - along).clip(0, 8)])
        ways = np.where((np.abs(along - 23) < 15)[:, None], [1, 0], [0, 1]) * rng.choice([-1, 1], (count, 1))
        flow.fit(middles + rng.uniform(-1, 1, (count, 2)), ways + rng.normal(0, 0.1, (count, 2)))
        paths = (GridPlanner(yard, flow=flow, flow_cost=c).plan((0, 0), (30, 0)).path for c in ("upstream", "cliff"))
        strayed.append([bool(path[np.abs(path[:, 0] - 15) < 5, 1].min() < 6) for path in paths])
    assert strayed == [[True, True], [False, False]]


def test_the_cliff_cost_penalises_a_robot_slower_than_the_flow():
    flow, here, east = streams((-2, 2, 1.5)).lookup(), np.zeros((1, 2)), np.zeros(1)
    fast, slow = (per_metre(flow, "cliff", here, east, speed).item() for speed in (2.0, 1.0))
    assert (fast, slow) == (pytest.approx(0, abs=0.1), pytest.approx(0.5 / 0.11 / 5, abs=0.15))  # 0.5 m/s, in σ, over 5
