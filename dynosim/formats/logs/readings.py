# shim
from dynosim.formats.logs.sensor_log import Readings  # noqa
from dynosim.formats.logs.sensor_log import GroundTruth as Truth  # noqa
