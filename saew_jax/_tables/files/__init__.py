"""From paths to batches of cells. `parts` finds the files, `inputs` unpacks one, and each format has a module."""
