"""All that exists only for what an older release has stored. Only loading and resuming import it.

- `modules` and `states` have the names and the classes that old pickles refer to.
- `results` upgrades a saved run to today's format, and `values` recognises its problem where it has no checksum.
- `folders` reads checkpoints of format 1.
"""
