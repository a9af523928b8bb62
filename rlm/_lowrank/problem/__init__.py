"""What is minimised: a dataset, a likelihood, and the prior that the hyperparameters state."""
