"""One epoch of a method. Nothing here knows of devices, histories or XLA."""
