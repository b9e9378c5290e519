# shim
from dynosim.scene.language_model import LanguageModel  # noqa
