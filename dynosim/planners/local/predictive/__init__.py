"""MPC and MPPI, and the costs that they share."""
