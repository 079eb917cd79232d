"""Arrays, linear solves and symbolic expressions. Nothing here knows of power systems."""
