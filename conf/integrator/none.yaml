# The model is a map over one step, not a tendency.
