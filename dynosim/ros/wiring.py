# shim
from dynosim.ros.config import TF_MESSAGE as TF  # noqa
from dynosim.ros.config import NodeParameters as Wiring  # noqa
from dynosim.ros.config import adapt_for_ros as for_ros  # noqa
from dynosim.ros.config import parse_twist as command_of  # noqa
