"""How to move: alternating least squares, variable projection, and the paper's embedded form."""
