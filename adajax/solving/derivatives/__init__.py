"""Derivatives of the answer: the `rules`, the `location` at which they hold, their `system`, and the `undefined` ones."""
