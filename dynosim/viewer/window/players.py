# shim
from dynosim.viewer.window.live import LivePlayer  # noqa
from dynosim.viewer.window.replay import ReplayPlayer  # noqa
