"""The model file. docs/format.md describes it. Only `learners` and `version1` import JAX."""
