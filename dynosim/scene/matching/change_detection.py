# shim
from dynosim.scene.watcher import Watcher  # noqa
