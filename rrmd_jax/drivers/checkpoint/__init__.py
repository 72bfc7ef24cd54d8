"""Saving a sweep, and going on from it."""
