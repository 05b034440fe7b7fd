"""One mesh: its stencils, its differences and their null space."""
