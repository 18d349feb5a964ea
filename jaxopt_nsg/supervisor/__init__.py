"""What judges the claims of every method, by measuring the curvature where the method stopped."""
