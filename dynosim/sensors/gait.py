# shim
from dynosim.sensors.lidar import Gait  # noqa
