# shim
from dynosim.ros.robot_io import SensorInput as Senses  # noqa
