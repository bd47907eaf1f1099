"""Minimisers, the linear solvers within them, and the gradient of a minimum."""
