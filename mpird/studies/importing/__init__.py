"""Turning CellML and SBML files into models."""
