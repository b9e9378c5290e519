# shim
from dynosim.formats.tables.table import Hints  # noqa
from dynosim.formats.tables.table import NO_HINTS  # noqa
from dynosim.formats.tables.table import COLUMNS_ADVICE as SAY_COLUMNS  # noqa
