# shim
from dynosim.viewer.plots.trajectories import plot_forecasts  # noqa
