# shim
from dynosim.offline.tracking.protocols import rigid_alignment  # noqa
