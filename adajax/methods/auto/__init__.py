"""The tuning-free methods, and the table from a problem to its default."""
