# shim
from dynosim.scene.sentences import tell  # noqa
