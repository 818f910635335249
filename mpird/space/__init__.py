"""What a cell and its links are: stencils, fluxes, walls and static fields. It knows no time method."""
