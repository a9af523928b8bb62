"""Averaging over the posterior by Gibbs sampling. docs/method.md has the models."""
