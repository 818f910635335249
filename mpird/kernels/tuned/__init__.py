"""A kernel that is generated for one set of stages, and keeps their values in the processor's registers."""
