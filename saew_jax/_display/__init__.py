"""Text for a terminal: tables, notices and the progress bar."""
