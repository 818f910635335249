"""Pictures, movies and pages of a run."""
