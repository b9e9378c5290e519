# shim
from dynosim.scene import sentences  # noqa
