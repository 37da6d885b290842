"""Derivatives of the answer. Begin with `rules`."""
