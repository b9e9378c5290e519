# shim
from dynosim.training.calibration.measures import summary  # noqa
from dynosim.training.calibration.measures import table  # noqa
