"""Classes and values as a notebook makes them."""

import io
import logging
from pathlib import Path

import numpy as np
import pytest

import dynosim
from dynosim import InputError
from dynosim.core import plugins
from dynosim.evaluation.experiment import build_conditions
from dynosim.jobs.ledger import describe
from dynosim.jobs.shipping import fingerprint

DASH = {"name": "dash", "perception": "oracle", "prior": "cvm", "planner": "straight", "robot": {"goal": [1, 0]}}


@pytest.fixture(autouse=True)
def _a_fresh_kernel():
    yield
    plugins.DEFINED_HERE.clear()


def define_planner(body, **variables):
    """A planner, and the notebook's variables."""
    scope = {"__name__": "__main__", "dynosim": dynosim, **variables}
    exec(f"class Mine(dynosim.Planner):\n    def plan(self, belief, route):\n        {body}", scope)
    return scope["Mine"], scope


def test_a_fingerprint_leaves_streams_open_and_ignores_unused_variables():
    stream = io.TextIOWrapper(io.BytesIO())
    kind, scope = define_planner(
        "log.info(belief.pose); out.write('.')", log=logging.getLogger("mine"), out=stream, pose=1
    )
    before = fingerprint(plugins.name_of(kind))
    scope["pose"] = logging.getLogger("mine.later")
    assert fingerprint("Mine") == before and stream.write("still open")


@pytest.mark.parametrize("make", [np.int64, np.float32, dynosim.Command, lambda number: Path(f"{number}.pt")])
def test_a_fingerprint_follows_the_values_that_the_class_uses(make):
    hashes = [
        fingerprint(plugins.name_of(define_planner("return VALUE", VALUE=make(number))[0])) for number in (1, 1, 2)
    ]
    assert hashes[0] == hashes[1] != hashes[2]


def test_an_estimator_called_slam_is_not_taken_for_the_built_in():
    class Slam(dynosim.Estimator):
        pass

    assert type(dynosim.load_mind(dynosim.load_scenario(DASH, {"perception": Slam})).estimator) is Slam


def test_a_class_needs_no_robot():
    assert dynosim.run({"time_limit": 0.2}, planner=define_planner("pass")[0]).outcome == "done"


def test_numpy_values_are_plain_values():
    vary = {"robot.goal": list(np.eye(2))}
    conditions = build_conditions(
        [DASH], (), [define_planner("pass")[0]], (), {"planners.custom.steps": np.int64(3)}, vary
    )
    last = list(conditions.values())[-1]
    assert last.labels["settings"] == {"planners.custom.steps": 3, "robot.goal": [0, 1]}
    assert describe(last.scenario)["planners"]["custom"] == {"steps": 3}


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (
            lambda kind: build_conditions([DASH], (), (), (), {}, {"planner": [kind, define_planner("1")[0]]}),
            "same name",
        ),
        (lambda kind: build_conditions([DASH], (), kind(), (), {}, {}), "give the class"),
        (lambda kind: dynosim.run(DASH, planner=kind()), "give the class"),
        (lambda kind: dynosim.check(kind()), "give the class"),
        (lambda _: describe(dynosim.load_scenario(DASH, {"planners.custom.net": object()})), "cannot be sent"),
    ],
)
def test_misuse_gives_a_clear_error(misuse, message):
    with pytest.raises(InputError, match=message):
        misuse(define_planner("pass")[0])
