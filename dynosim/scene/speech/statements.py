# shim
from dynosim.scene.sentences import SentenceResult as Told  # noqa
