"""Compile every kernel."""

import mtis

for model in (mtis.models.square(), mtis.models.bhz()):
    mtis.BulkSystem(model).slice().glue({(0, 0): 1}).green(0.3, (100, 0), (0, 0), progress=False)
wide = mtis.discretize("2*cos(30*k_x) + cos(k_x)")
mtis.BulkSystem(wide).slice().green(0.3 + 0.1j, (0,), progress=False)
mtis.BulkSystem(mtis.models.square()).green(0.3, mtis.box(0, range(40)), (0, 0), progress=False)
