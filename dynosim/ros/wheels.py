# shim
from dynosim.ros.robot_io import CommandOutput as Wheels  # noqa
