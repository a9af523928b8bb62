"""The copula model, for tables whose columns each have a distribution of their own."""
