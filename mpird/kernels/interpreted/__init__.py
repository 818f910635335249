"""One kernel for all stages, which reads each as a list of instructions. A new model then needs no compiling."""
