"""The forms that a Jacobian can take. Each has its own way to solve the damped system."""
