# shim
from dynosim.sim.frames import add_frame  # noqa
