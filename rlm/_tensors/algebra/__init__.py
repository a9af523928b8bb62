"""The residual of a CP decomposition, its normal equations and its condition number."""
