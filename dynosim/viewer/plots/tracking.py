# shim
from dynosim.viewer.plots.trajectories import plot_tracking  # noqa
