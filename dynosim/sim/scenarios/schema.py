# shim
from dynosim.sim.scenarios.scenario import scenario_schema  # noqa
