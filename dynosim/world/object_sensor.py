# shim
from dynosim.world.sensor_settings import ObjectSensorSettings  # noqa
