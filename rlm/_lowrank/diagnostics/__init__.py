"""What the user must be warned of, beside a run that did not converge."""
