# shim
from dynosim.scene.react import OnlineMatcher  # noqa
from dynosim.scene.react import match_scenes  # noqa
from dynosim.scene.react import revise_scene  # noqa
