# shim
from dynosim.jobs.worker import with_heartbeat as watched  # noqa
