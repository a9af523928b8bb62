"""How a method makes a step, and how Levenberg-Marquardt sets its damping."""
