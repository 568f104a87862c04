"""`ar`: a `history` of the series, `members` that forecast their changes, and a `mixture` of those."""
