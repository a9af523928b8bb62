"""The observed entries, sorted and scaled as the kernels want them."""
