"""How a computation runs: on which device, by which algorithm, from which cached values, and with whose code."""
