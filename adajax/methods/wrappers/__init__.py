"""Methods that are built around another method or an optax optimizer."""
