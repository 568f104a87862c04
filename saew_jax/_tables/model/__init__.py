"""`fit`, `backtest` and `Model`. Start at `fitting`, and at `learning` for the pass over the rows."""
