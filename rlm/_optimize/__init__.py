"""The Levenberg-Marquardt loop and what surrounds it. Nothing here knows of matrices."""
