# shim
from dynosim.formats.logs.robot_log import Mounting  # noqa
