"""Motion priors: the forecast, and the graph's kinematic factor.

Equation numbers here are those of the DynoSLAM paper.
"""
