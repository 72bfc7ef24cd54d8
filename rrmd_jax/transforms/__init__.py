"""The optax face of the mirror step."""
