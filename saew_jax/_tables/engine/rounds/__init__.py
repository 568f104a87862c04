"""Learning rows that are spread over workers, a round at a time.

The driver sends a `broadcast`. Each worker answers with an `aggregate` of its rows: their summary, and their `evidence`
if the sparse learner is awake. It does not depend on their order or on any other worker. Aggregates merge in a tree,
and the driver merges the last into an ordinary stream. Only `driver` imports JAX.
"""
