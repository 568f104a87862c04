"""From a table's columns to the model's. Start at `encoding` for what a term is, and at `survey` for who plans them."""
