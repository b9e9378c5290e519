import numpy as np
import pytest

from dynosim import Command, InputError, load_scenario
from dynosim.sim.simulation import Simulation

MODELS = ["hsfm", "orca", "calibrated", "replay"]


@pytest.fixture
def meet(write):
    """Someone walks along y at 1.2 m/s, past a robot that faces them. Returns the path and the smallest gap."""

    def meet(model, y, seconds=14, drive=0.0, robot=None, world=None, **crowd):
        if model == "replay":
            rows = "".join(f"{t / 2},1,{7 - 0.6 * t},{y}\n" for t in range(70))
            crowd = {"tracks": write("one.csv", "time,id,x,y\n" + rows), "start_time": 0, "reactive": True, **crowd}
        else:
            crowd = {"model": model, "people": [{"start": [7, y], "waypoints": [[-40, y]], "speed": 1.2}], **crowd}
        simulation = Simulation(load_scenario({"robot": robot or {}, "world": world, "crowd": crowd}), 0)
        path = []
        for _ in range(10 * seconds):
            simulation.step(Command(drive))
            path.append(simulation.people.positions[0])
        return np.array(path), simulation.contacts.person_gap

    return meet


@pytest.mark.parametrize("model", [*MODELS, "learned"])
def test_the_distracted_react_late_or_never(meet, model):
    options = {"seconds": 7, "choices": 2} if model == "learned" else {}
    attentive, gap = meet(model, 0.3, **options)
    never, overlap = meet(model, 0.3, attitude="distracted", traits={"reaction_time": 1000}, **options)
    assert np.abs(attentive - never).max() > 0.1
    if model != "learned":  # whose samples are random
        assert overlap < 0 < gap
        np.testing.assert_allclose(never, meet(model, 0.3, robot={"visible": False})[0], atol=1e-5)
        late, _ = meet(model, 0.3, attitude="distracted", traits={"reaction_time": 0.3})
        first = np.flatnonzero(np.abs(late - never).max(axis=1) > 1e-4)[0]
        assert 0.5 < late[first, 0] < 1.9


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("y", [0.0, 0.3])
def test_the_absorbed_look_up_late_and_miss_a_standing_robot(meet, model, y):
    path, gap = meet(model, y, seconds=20, attitude="absorbed")
    unaware, _ = meet(model, y, seconds=20, robot={"visible": False})
    first = np.flatnonzero(np.abs(path - unaware).max(axis=1) > 1e-4)[0]
    assert 0.8 < path[first, 0] < 2.1
    assert np.linalg.norm(np.diff(path[: first + 9], 2, axis=0), axis=1).max() / 0.1**2 < 4.5
    assert gap > 0
    assert path[-1, 0] < -3


@pytest.mark.parametrize("model", ["orca", "calibrated", "replay"])
def test_a_fast_robot_hits_the_absorbed_but_not_the_attentive(meet, model):
    options = {"seconds": 4, "drive": 1.8}
    assert meet(model, 0.05, attitude="absorbed", traits={"look_ahead": 0.7}, **options)[1] < 0
    assert meet(model, 0.05, **options)[1] > 0


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("drive", [0.0, 0.6])
def test_the_wary_keep_their_gap(meet, model, drive):
    path, gap = meet(model, 0.3, drive=drive, attitude="wary", traits={"wary_gap": 1.2})
    assert 0.95 < gap < 1.6
    assert path[-1, 0] < -4


@pytest.mark.parametrize("model", ["hsfm", "orca", "calibrated"])
def test_the_wary_pass_close_where_they_must(meet, model):
    walls = {"walls": [[-3, -0.5, 9, -0.5], [-3, 1.3, 9, 1.3], [9, -0.5, 9, 1.3]]}
    path, gap = meet(model, 0.3, seconds=25, world=walls, attitude="wary")
    assert gap > 0
    assert path[-1, 0] < -3


@pytest.mark.parametrize("model", MODELS)
def test_the_curious_stand_in_the_way_and_then_go_on(meet, model):
    path, gap = meet(model, 2.5, seconds=22, attitude="curious", traits={"curious_time": 10})
    in_the_way = (np.abs(path[:, 1]) < 0.4) & (np.abs(path[:, 0] - 1.2) < 0.6)
    assert 40 < in_the_way.sum() < 110
    assert gap > 0
    assert path[-1, 0] < -3


@pytest.mark.parametrize("drive", [0.0, 0.8])
@pytest.mark.parametrize("y", [0.0, -0.2])
def test_a_recorded_person_gives_way_and_rejoins_on_time(meet, drive, y):
    (recorded, overlap), (path, gap) = (meet("replay", y, drive=drive, reactive=each) for each in (False, True))
    assert overlap < 0.1 < gap
    np.testing.assert_allclose(path[-20:], recorded[-20:], atol=1e-9)
    assert np.abs(np.diff(path, 2, axis=0)).max() / 0.1**2 < 2.6


def test_a_recorded_person_far_from_the_robot_walks_as_recorded(meet):
    np.testing.assert_array_equal(meet("replay", 1.2)[0], meet("replay", 1.2, reactive=False)[0])


def start(**crowd):
    return Simulation(load_scenario({"crowd": crowd}), 3)


def test_kinds_follow_their_shares_and_change_speed_and_size():
    route = {"start": {"x": 0, "y": [0, 400]}, "waypoints": [{"x": 1e5, "y": 200}]}
    simulation = start(count=40, routes=[route], kind={"runner": 0.25, "child": 0.1})
    for _ in range(30):
        simulation.step(Command())
    speeds, radii = np.hypot(*simulation.people.velocities.T), simulation.people.radii
    assert (speeds > 2.3).sum() == pytest.approx(10, abs=1.5)
    assert np.isclose(radii, 0.21).sum() == pytest.approx(4, abs=1.5)


def test_a_trip_overrides_the_crowd():
    people = [{"start": [0, 0]}, {"start": [2, 0], "kind": "adult"}, {"start": [4, 0], "radius": 0.25}]
    np.testing.assert_allclose(start(kind="child", people=people).people.radii, [0.21, 0.3, 0.25])


def test_attitudes_do_not_change_other_random_draws():
    plain, mixed = start(count=12).people, start(count=12, attitude={"wary": 0.3, "curious": 0.3}).people
    np.testing.assert_array_equal(plain.positions, mixed.positions)
    np.testing.assert_array_equal(plain.goals, mixed.goals)


@pytest.mark.parametrize(
    ("crowd", "message"),
    [
        ({"attitude": "curius"}, "crowd.attitude: .*did you mean 'curious'"),
        ({"attitude": {"wary": 20}}, "add up to 20"),
        ({"attitude": {"wary": -0.1}}, r"attitude\.wary"),
        ({"people": [{"start": [0, 0], "kind": ["child"]}]}, r"people\.0\.kind: write one of"),
        ({"reactive": True}, "for recorded people"),
        ({"tracks": "a.csv", "attitude": "wary"}, "reactive: true"),
    ],
)
def test_invalid_settings_name_the_key(crowd, message):
    with pytest.raises(InputError, match=message):
        load_scenario({"crowd": crowd})
