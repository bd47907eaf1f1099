"""Reading and writing files."""

from torchda.io.covariances import load_covariance, save_covariance

__all__ = ["load_covariance", "save_covariance"]
