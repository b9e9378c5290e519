# shim
from dynosim.viewer.plots.figures import plot_distributions  # noqa
