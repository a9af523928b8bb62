"""Choosing the hyperparameters that are left at "auto"."""
