# shim
from dynosim.viewer.window.live import watch  # noqa
