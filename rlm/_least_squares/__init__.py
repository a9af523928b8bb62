"""Least squares for any residual on any manifold, and the statistics built on it."""
