from pathlib import Path

import pytest

from dynosim import SceneGraph


@pytest.fixture
def home():
    return SceneGraph.load(Path(__file__).parent.parent / "samples/scene-v1.json")
