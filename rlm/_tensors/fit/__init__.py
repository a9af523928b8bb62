"""From a first guess to a minimum: starts, restarts, and the test for degeneracy."""
