# shim
from dynosim.ros.warm_up import warm_up as rehearse  # noqa
