"""The `rrmd` command: its arguments, its configs, and what it prints."""

from rrmd_jax.cli.arguments import main

__all__ = ["main"]
