# shim
from dynosim.sim.scenarios.loading import built_in_scenarios  # noqa
from dynosim.sim.scenarios.loading import built_in_path  # noqa
from dynosim.sim.scenarios.loading import in_suites  # noqa
from dynosim.sim.scenarios.loading import suite_scenarios  # noqa
