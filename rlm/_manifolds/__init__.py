"""Geometry alone, one file a manifold."""
