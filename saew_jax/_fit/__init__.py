"""The engine of `fit`: one page of rows in, the next state out.

`arrays`, `config`, `losses`, `result`, `rows`, `schedule`, `settings` and `target` import no JAX, since a saved
model needs some of them to predict.
"""
