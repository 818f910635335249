"""Curved walls: from a condition to each cell's volume, open faces and piece of wall, and those as static fields."""
