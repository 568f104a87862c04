"""What can be said of each coefficient, from a quadratic in standard units, for `glm` and `fit` alike.

`effects` says which columns matter, and `debiasing` by how much. Like `_bayes`, they take NumPy or JAX arrays.
"""
