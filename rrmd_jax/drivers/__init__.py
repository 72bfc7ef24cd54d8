"""Many epochs of any method: checks, history, devices, saves and stopping."""
