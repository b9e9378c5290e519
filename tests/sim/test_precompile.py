import subprocess

import numba
import pytest

from dynosim import load_scenario
from dynosim.sim.precompile import compiling_on_two_cores


@pytest.fixture
def children(monkeypatch):
    started = []

    class Recorded(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            started.append(self)

    monkeypatch.setattr(subprocess, "Popen", Recorded)
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    return started


def compile_something():
    assert numba.njit(lambda x: x + 1)(1) == 2


def test_the_first_compilation_starts_one_process_that_runs_the_scenario(children):
    with compiling_on_two_cores(load_scenario("concourse", {"time_limit": 0.3})):
        assert not children
        compile_something()
        compile_something()
        assert [child.wait(300) for child in children] == [0]


@pytest.mark.parametrize("key", ["planner", "crowd.model", "crowd.prior"])
def test_no_second_process_runs_a_plug_in(children, key):
    scenario = load_scenario("crossing")
    crowd = scenario.crowd.model_copy(update={key.removeprefix("crowd."): "mine:Class"})
    with compiling_on_two_cores(
        scenario.model_copy(update={key: "mine:Class"} if key == "planner" else {"crowd": crowd})
    ):
        compile_something()
    assert not children
