"""The second-order engine: Levenberg-Marquardt with variable projection."""
