"""The ways to move the factors. All but `embedded` work through the lines' systems."""
