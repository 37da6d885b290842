"""What all methods share: the optax protocol, averaging, step rules and inner linear solves."""
