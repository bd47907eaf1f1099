"""Methods that join an ensemble with a variational analysis."""
