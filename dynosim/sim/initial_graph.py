# shim
from dynosim.sim.objects import starting_graph  # noqa
