"""The host side of a run: checks, progress, devices and checkpoints."""
