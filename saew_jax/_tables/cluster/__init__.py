"""Dask. `collections` gives the partitions, `tasks` runs on one, `rounds` leads, and `entry` has the ways in."""
