"""Arrays and frames as they come, and the rules for what a cell holds."""
