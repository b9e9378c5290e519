# shim
from dynosim.formats.files import iso_seconds  # noqa
