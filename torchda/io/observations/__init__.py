"""Readers of observation files, the table that they give, and its quality control."""
