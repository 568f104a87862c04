"""The engine of `fit`: one page of rows in, the next state out.

`config`, `result`, `rows`, `schedule` and `settings` import no JAX, since a saved model needs some of them to predict.
"""
