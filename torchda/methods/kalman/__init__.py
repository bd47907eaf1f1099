"""The Kalman filter and its relatives, which carry a covariance."""

from torchda.methods.kalman import fused  # noqa: F401 (it registers its steps)
