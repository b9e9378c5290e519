# shim
from dynosim.scene import react  # noqa
