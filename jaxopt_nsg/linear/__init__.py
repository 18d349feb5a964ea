"""Linear constraints: a feasible point, a basis, projection and feasible moves."""
