"""Estimating what a method is given: parameters and biases by augmentation, and samples for B."""
