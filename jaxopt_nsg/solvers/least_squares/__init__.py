"""The Levenberg-Marquardt method, for sums of squares."""
