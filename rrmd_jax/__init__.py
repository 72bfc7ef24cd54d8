"""Random-reshuffling mirror descent in JAX."""
