# shim
from dynosim.viewer.video import play  # noqa
from dynosim.viewer.plots.trajectories import plot_episode  # noqa
