# shim
from dynosim.scene.labels import normalise_label as plain  # noqa
from dynosim.scene.labels import unused_id as free_id  # noqa
