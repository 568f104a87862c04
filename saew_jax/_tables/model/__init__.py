"""`fit`, `backtest`, `Model` and the estimators: their arguments, and how they are shown."""
