# shim
from dynosim.formats.logs.ros.messages import TransformTree as Frames  # noqa
