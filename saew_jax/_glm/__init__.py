"""Exponential weights under a sparsity prior. `learner` has `init` and `step`, and `posterior` the method."""
