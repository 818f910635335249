"""Pictures and movies of a run."""
