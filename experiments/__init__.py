"""Scripts that reproduce the papers and race the peers."""
