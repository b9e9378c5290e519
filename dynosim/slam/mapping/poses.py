# shim
from dynosim.core.geometry import between, compose, within  # noqa
