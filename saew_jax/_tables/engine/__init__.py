"""The engine of `fit`: one page of rows in, the next state out. Start at `stream`, and at `solver` for the objective.

A saved model and a Dask worker need some of it, so only `grid/`, `compiling`, and what runs those, import JAX.
"""
