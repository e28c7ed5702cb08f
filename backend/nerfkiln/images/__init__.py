"""Image files as arrays, rows from the top."""
