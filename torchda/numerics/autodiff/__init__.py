"""Derivatives: tangent and adjoint models, custom backward passes, checkpoints, and what is refused."""
