"""The model file. docs/format.md describes it. Only `learners` and the migrations import JAX."""
