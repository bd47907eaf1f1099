"""Polynomial and rational approximations of the inverse square root, which torch and the kernels share."""
