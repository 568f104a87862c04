"""Planning the curves and pairs, from a sample of the rows. Start at `planning`."""
