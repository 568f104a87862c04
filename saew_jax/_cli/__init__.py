"""The `saew` command."""
