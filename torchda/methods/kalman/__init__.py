"""The Kalman filter and its relatives, which carry a covariance."""
