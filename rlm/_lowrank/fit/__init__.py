"""One fit: its starts, continuation in the ridge, changes of rank, and divergence."""
