# shim
from dynosim.viewer.plots.trajectories import episode_figure  # noqa
