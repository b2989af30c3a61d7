"""Physical quantities, as functions of blocks of the Green's function."""
