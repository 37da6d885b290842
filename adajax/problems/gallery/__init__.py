"""The ready-made problems. `adajax.problems` exports them."""
