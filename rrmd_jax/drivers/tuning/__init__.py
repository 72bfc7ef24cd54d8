"""The search for a step schedule."""
