# shim
from dynosim.scene.places import FlowBinder  # noqa
