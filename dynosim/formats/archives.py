# shim
from dynosim.formats.serialization import ARCHIVE_ERRORS as DAMAGE  # noqa
from dynosim.formats.serialization import is_archive  # noqa
from dynosim.formats.serialization import read_arrays  # noqa
from dynosim.formats.serialization import write_arrays  # noqa
