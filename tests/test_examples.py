import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def python(folder, *arguments):
    shutil.copytree(ROOT / "examples", folder, dirs_exist_ok=True)
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def test_the_readmes_python(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert python(tmp_path, "-c", code).startswith("success")


def test_my_planner(tmp_path):
    assert "success" in python(
        tmp_path, "-m", "dynosim", "run", "crossing", "--planner", "my_planner:Sidestep", "--headless"
    )


def test_own_loop(tmp_path):
    time, gap = re.search(r"after (\S+) s, and kept (\S+) m", python(tmp_path, "own_loop.py")).groups()
    assert float(time) < 10 and float(gap) > 0


def test_ppo_trains_and_plans(tmp_path):
    assert re.search(r"circle-5: success .*, error 0.00", python(tmp_path, "train_ppo.py", "512", "1", "--envs", "4"))
    assert (tmp_path / "out/ppo/curve.png").exists()


def test_the_notebook_runs_in_a_kernel(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    for variable in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/planner_to_figure.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    pages = [output.get("data", {}).get("text/html", "") for output in outputs]
    assert any("<video" in page for page in pages) and any("Lean, strong" in page for page in pages)
    assert not any("Error rate" in page for page in pages)
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    assert (tmp_path / "out/lean/success.pdf").read_bytes().startswith(b"%PDF")
