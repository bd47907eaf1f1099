"""Covariances, known by their products with vectors."""
