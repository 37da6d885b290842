"""The checks that every method and every set must pass. `adajax.extend` exports them."""
