"""The pass over the rows, and what a model holds. Start at `loop`."""
