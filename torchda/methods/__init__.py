"""Methods: modules that turn a belief and observations into a better belief."""
