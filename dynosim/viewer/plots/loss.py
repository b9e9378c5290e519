# shim
from dynosim.viewer.plots.figures import plot_losses  # noqa
