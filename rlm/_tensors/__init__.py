"""CP decomposition: sums of rank-one tensors, fitted on the Segre manifold."""
