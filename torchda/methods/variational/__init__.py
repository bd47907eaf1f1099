"""Variational methods: one cost, with different parts plugged in."""
