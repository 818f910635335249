"""Reading and setting the values of species on surfaces, which belong to points that are not the cells' centres."""
