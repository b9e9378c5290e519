# shim
from dynosim.sim.frames import History  # noqa
