import os
import subprocess
import sys
import zipfile
from pathlib import Path

from dynosim.sim.scenarios.loading import built_in_scenarios

ROOT = Path(__file__).parent.parent


def test_an_old_coverage_does_not_stop_numba_from_loading(write, tmp_path):
    write("coverage/__init__.py", "from coverage import types")
    write("coverage/types.py", "class TracerCore: ...")
    code = "import dynosim.core.arrays, coverage; coverage.types.TracerCore"
    paths = os.pathsep.join(map(str, [tmp_path, ROOT]))
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": paths}, check=True)


def test_the_wheel_holds_all_that_a_stranger_needs_and_nothing_else(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = {name for name in wheel.namelist() if ".dist-info/" not in name}
        wheel.extractall(tmp_path)
    needed = {
        "py.typed",
        "scenario.schema.json",
        "forecasting/weights/gat-fm.onnx",
        *(f"scenarios/{n}.yaml" for n in built_in_scenarios()),
    }
    assert {f"dynosim/{name}" for name in needed} <= names
    assert all(name.startswith("dynosim/") and "__pycache__" not in name for name in names)
    listing = subprocess.run(
        [sys.executable, "-m", "dynosim", "scenarios"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "two-corridors" in listing.stdout
