"""Keeping a sweep's finished chunks in a folder. The names and contents of its files are a stored format."""
