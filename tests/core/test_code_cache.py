import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dynosim

HEAD = "from dynosim.core.arrays import compiled\n"
CALLER = """from dynosim.core import (
    callee,
)
from dynosim.core.constants import OFFSET
@compiled
def value():
    return callee.value() + OFFSET
"""
PROBE = "from dynosim.core.caller import value; print(value(), sum(value.stats.cache_hits.values()))"


@pytest.fixture
def core(tmp_path):
    """A copy of the package's core, with a compiled caller, its callee and a constant in three files."""
    package, ignored = Path(dynosim.__file__).parent, shutil.ignore_patterns("__pycache__")
    core = shutil.copytree(package / "core", tmp_path / "dynosim" / "core", ignore=ignored)
    (core.parent / "__init__.py").touch()
    (core / "caller.py").write_text(HEAD + CALLER)
    (core / "callee.py").write_text(HEAD + "@compiled\ndef value():\n    return 10\n")
    (core / "constants.py").write_text("OFFSET = 1\n")
    return core


def run(folder, code, **variables):
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | variables
    done = subprocess.run([sys.executable, "-Bc", code], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_change_to_a_callee_or_a_constant_recompiles_the_caller_and_others_do_not(core, tmp_path):
    assert run(tmp_path, PROBE) == ["11", "0"]
    (core / "unrelated.py").write_text("X = 1\n")
    assert run(tmp_path, PROBE) == ["11", "1"]
    (core / "callee.py").write_text(HEAD + "@compiled\ndef value():\n    return 20\n")
    assert run(tmp_path, PROBE) == ["21", "0"]
    (core / "constants.py").write_text("OFFSET = 2\n")
    assert run(tmp_path, PROBE) == ["22", "0"]
    assert len(list(tmp_path.glob("dynosim/__pycache__/compiled/caller-*/*"))) == 1


def test_it_falls_back_to_the_users_cache_folder(core, tmp_path):
    (core.parent / "__pycache__").touch()  # a file, so that not even root can make the folder
    assert run(tmp_path, PROBE, XDG_CACHE_HOME=str(tmp_path / "home")) == ["11", "0"]
    assert list(tmp_path.glob("home/dynosim/**/*.nbi"))


def test_an_episode_runs_without_the_compiler(tmp_path):
    code = "import dynosim; print(dynosim.run(dynosim.load_scenario('field/door', {'time_limit': 0.5})).outcome)"
    assert run(tmp_path, code, NUMBA_DISABLE_JIT="1") == ["timeout"]
