# shim
from dynosim.formats.logs.poses import read_relations  # noqa
