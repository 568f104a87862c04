"""Loops that drive any algorithm over rows, grids and devices, and Algorithm 3."""
