"""The linear algebra of ensemble analyses."""
