"""Memory, devices, progress bars and process groups. Nothing here knows about Gaussian processes."""
