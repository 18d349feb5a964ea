"""Where to go from a point, given its gradient."""
