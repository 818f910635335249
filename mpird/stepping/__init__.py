"""A rank's state and the time loop: kernels and the halo put together, health, and probes."""
