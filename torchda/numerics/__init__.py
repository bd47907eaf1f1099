"""Tensor algorithms that know nothing of assimilation."""
