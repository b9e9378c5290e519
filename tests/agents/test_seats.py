"""Waypoints that offer several places or seats."""

import math

import numpy as np
import pytest

from dynosim import Command, Episode, InputError, Interventions, load_scenario
from dynosim.sim.simulation import Simulation

ROOM = [[0, 0, 8, 0], [8, 0, 8, 6], [8, 6, 0, 6], [0, 6, 0, 0]]
CHAIR = {"label": "chair", "position": [4, 0.4], "size": [0.5, 0.5, 0.9]}
PLACES = [[6, 1], [6, 5]]
IDLE = {"planner": "straight", "prior": "cvm"}


def scenario(people, objects=(CHAIR,), model="calibrated", world=None, **more):
    world = {"walls": ROOM, "objects": objects} | (world or {})
    return load_scenario({"world": world, "crowd": {"model": model, "people": people}} | more)


def states(scenario, seconds):
    simulation = Simulation(scenario, 0)
    for _ in range(10 * seconds):
        simulation.step()
        yield simulation.people


def seated_ids(people):
    return [] if people.seated is None else people.ids[people.seated].tolist()


@pytest.mark.parametrize("model", ["calibrated", "hsfm", "orca"])
def test_two_people_use_one_chair_in_turn_with_their_backs_to_the_wall(model):
    people = [{"start": [x, 3], "waypoints": [{"sit": "chair", "wait": 3}, [x, 5]]} for x in (2, 6)]
    history = list(states(scenario(people, model=model), 30))
    for identity in (1, 2):
        sitting = [people for people in history if seated_ids(people) == [identity]]
        assert len(sitting) == pytest.approx(30, abs=3)
        np.testing.assert_allclose([people.positions[identity - 1] for people in sitting], [[4, 0.55]] * len(sitting))
        assert sitting[-1].headings[identity - 1] == pytest.approx(math.pi / 2)
    assert np.linalg.norm(np.diff([people.positions for people in history], axis=0), axis=2).max() < 0.25
    np.testing.assert_allclose(history[-1].positions, [[2, 5], [6, 5]], atol=0.3)


def test_a_bench_has_several_seats_and_a_free_chair_faces_along_its_yaw():
    objects = [
        {"label": "bench", "position": [4, 5.6], "size": [1.3, 0.5, 0.45]},
        CHAIR | {"position": [4, 2], "yaw": 3},
    ]
    people = [{"start": [x, 4], "waypoints": [{"sit": ["bench", "chair-1"]}]} for x in (1, 2, 6, 7)]
    *_, last = states(scenario(people, objects), 10)
    assert sorted(last.headings[last.seated]) == pytest.approx([-math.pi / 2, -math.pi / 2, 3])
    assert last.positions[3] == pytest.approx([7, 4], abs=0.1)  # there is no seat left


def test_the_lidar_sees_the_legs_of_someone_who_sits_and_the_chair_stays_in_the_scene_graph():
    people, sensors = (
        [{"start": [4, 1.2], "waypoints": [{"sit": "chair"}]}],
        {"lidar": {"height": "shin", "beams": 720}},
    )
    episode = Episode(scenario(people, robot={"start": [4, 3, 0]}, sensors=sensors, time_limit=8, **IDLE))
    *_, last = episode
    points = last.observation.scan.points() + np.array([4, 3])
    legs = points[(abs(points[:, 0] - 4) < 0.2) & (points[:, 1] > 0.7) & (points[:, 1] < 0.9)]
    assert seated_ids(last.people) == [1]
    assert (legs[:, 0] < 4).sum() >= 3 and (legs[:, 0] > 4).sum() >= 3
    assert episode.result().changes == []


def test_nobody_stands_up_into_a_robot():
    people = [{"start": [4, 1], "waypoints": [{"sit": "chair", "wait": 6}, [7, 5]]}]
    robot = {"start": [4, 3, -math.pi / 2], "radius": 0.2}
    episode = Episode(scenario(people, robot=robot, time_limit=20, **IDLE))
    for tick in range(200):
        frame = episode.step(Command(1.0 if 20 <= tick < 39 else 0.0))
    assert frame.people.positions[0, 1] < 0.7
    assert episode.simulation.contacts.collision is None


def test_someone_gets_off_a_chair_that_is_moved_and_takes_another():
    events = [{"time": 6, "move": "chair", "to": [7.6, 3]}]
    history = list(states(scenario([{"start": [4, 2], "waypoints": [{"sit": "chair"}]}], world={"events": events}), 15))
    assert (seated_ids(history[55]), seated_ids(history[70]), seated_ids(history[-1])) == ([1], [], [1])
    assert history[-1].positions[0] == pytest.approx([7.45, 3])


def test_someone_who_is_dragged_off_a_seat_walks_back_to_it():
    episode = Episode(scenario([{"start": [4, 1], "waypoints": [{"sit": "chair"}]}], time_limit=10))
    for _ in range(30):
        episode.step()
    Interventions(episode).move_person(1, (2, 3))
    first, *_, last = episode
    assert (first.people.positions[0].tolist(), seated_ids(first.people), seated_ids(last.people)) == ([2, 3], [], [1])


def test_each_takes_a_free_place_and_the_others_wait_in_order():
    people = [{"start": [1, y], "waypoints": [{"any_of": PLACES, "wait": 4}], "then": "leave"} for y in range(1, 6)]
    arrived = {}
    for tick, crowd in enumerate(states(scenario(people), 35)):
        is_there = np.linalg.norm(crowd.positions[:, None] - PLACES, axis=2) < 0.7
        assert is_there.sum(axis=0).max() <= 1
        arrived = dict.fromkeys(crowd.ids[is_there.any(axis=1)].tolist(), tick) | arrived
    assert max(arrived[1], arrived[2]) < min(arrived[3], arrived[4]) <= max(arrived[3], arrived[4]) < arrived[5]
    assert len(crowd.ids) == 0


def test_people_who_wait_for_each_others_places_change_places():
    stops = [{"any_of": [place], "wait": 1} for place in PLACES]
    people = [{"start": [5, 1], "waypoints": stops}, {"start": [5, 5], "waypoints": stops[::-1]}]
    *_, last = states(scenario(people), 12)
    np.testing.assert_allclose(last.positions, PLACES[::-1], atol=0.3)


def test_someone_who_finds_no_free_place_does_not_hold_up_the_queue():
    waypoints = [{"x": 4, "y": 3, "heading": 3.14, "queue": True, "wait": 1}, {"any_of": PLACES[:1]}]
    history = list(states(scenario([{"start": [x, 3], "waypoints": waypoints} for x in (3, 2, 1)]), 15))
    distances = np.linalg.norm(np.array([people.positions for people in history]) - [4, 3], axis=2)
    assert (distances.min(axis=0) < 0.3).all() and (distances[-1] > 1.5).all()


@pytest.mark.parametrize(
    ("waypoint", "message"),
    [
        ({"sit": "chiar"}, r"people\.0\.waypoints\.0\.sit: .*did you mean 'chair'"),
        ({"sit": "mug"}, "too small to sit on"),
        ({"sit": True}, "as in 'sit: chair'"),
        ({"sitt": "chair"}, r"waypoints\.0: unknown key 'sitt'; did you mean 'sit'"),
        ({"sit": "chair", "queue": True}, "remove 'queue'"),
        ({"any_of": []}, "has either"),
        ({"any_of": [[1, 1], [4, 0.4]]}, r"waypoints\.0\.any_of\.1: .* inside the chair"),
        ({"any_of": [[20, 1]]}, "unreachable"),
        ({"x": 1, "y": "a"}, r"waypoints\.0\.y"),
    ],
)
def test_mistakes_are_named(waypoint, message):
    objects = [CHAIR, {"label": "mug", "position": [7, 5]}]
    with pytest.raises(InputError, match=message):
        Episode(scenario([{"start": [2, 3], "waypoints": [waypoint]}], objects))
