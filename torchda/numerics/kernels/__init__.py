"""Fused CPU kernels. The torch path is the reference, and serves whatever they do not."""
