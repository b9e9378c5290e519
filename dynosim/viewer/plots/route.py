# shim
from dynosim.viewer.plots.maps import plot_route  # noqa
