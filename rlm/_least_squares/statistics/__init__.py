"""Statistics on manifolds, as least squares: Fréchet means and geodesic regression."""
