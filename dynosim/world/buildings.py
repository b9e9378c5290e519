# shim
from dynosim.world.layouts import Kind  # noqa
from dynosim.world.layouts import Building  # noqa
from dynosim.world.layouts import draw_building  # noqa
