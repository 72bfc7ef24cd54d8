"""All that depends on XLA or on the platform. It knows no mathematics."""
