"""A run as one HTML file. The files beside these modules are joined into it."""
