"""What is done with runs and configs, besides running them: a package for each command. The solver imports none."""
