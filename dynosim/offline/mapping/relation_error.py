# shim
from dynosim.offline.mapping.map_log import score_relations  # noqa
