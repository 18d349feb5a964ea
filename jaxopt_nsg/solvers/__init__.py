"""State machines made from oracles, directions and line searches, and solvers that wrap solvers."""
