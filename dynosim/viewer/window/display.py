# shim
from dynosim.viewer.window import has_display  # noqa
