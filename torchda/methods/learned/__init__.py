"""Methods and parts that hold a trained network."""
