"""Models: tendencies and maps of the state."""
