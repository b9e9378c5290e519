# shim
from dynosim.formats.serialization import parse_yaml  # noqa
from dynosim.formats.serialization import read_yaml_mapping  # noqa
