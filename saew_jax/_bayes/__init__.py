"""Ridge regression with a penalty for each column, which a learned sparsity prior sets.

Everything here takes NumPy or JAX arrays, and imports neither's functions. A *sweep* has two halves:

1. One of the `forms` solves the ridge, and gives each coefficient its *cavity*: what the rows say of it, under the
   other coefficients' penalties alone.
2. The `prior` is fitted to the cavities, and gives each the penalty that shrinks it to its posterior mean.

This is expectation propagation (Minka, 2001) whose sites match the mean alone, and stay centred on zero. Sites that
match the variance too have centres of their own, and with more columns than rows they throw each other out.
"""
