"""Motion priors: the forecast, and the graph's kinematic factor.

Equation numbers here are those of the DynoSLAM paper.
"""

from dynosim.forecasting.base import Kinematics, Past, Prior, PriorContext

__all__ = ["Kinematics", "Past", "Prior", "PriorContext"]
