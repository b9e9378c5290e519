# shim
from dynosim.forecasting.base import complete_forecast as completed  # noqa
