"""The test and engineering problems."""
