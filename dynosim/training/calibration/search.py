# shim
from dynosim.training.calibration.calibrate import Values  # noqa
from dynosim.training.calibration.calibrate import crowd_keys as crowd_of  # noqa
from dynosim.training.calibration.calibrate import defaults  # noqa
from dynosim.training.calibration.calibrate import search  # noqa
