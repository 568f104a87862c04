"""Pure functions on immutable pytrees, which know nothing of data sets or files."""
