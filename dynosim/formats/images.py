# shim
from dynosim.formats.maps import read_image  # noqa
