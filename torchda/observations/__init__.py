"""Observation operators, and the observations of one time with their errors."""
