"""Compile every kernel, in two processes that each take a half."""

import subprocess
import sys

CHAINS = """
import mtis, numpy as np
wide = mtis.models.square().supercell([1, 8])
long = mtis.discretize("2*cos(k_x) + sigma_x + 0.1*cos(2*k_x)*sigma_z + 0.01*cos(4*k_x)*sigma_y")
mtis.BulkSystem(wide).green(0.3 + 0.1j, (0, 0), k_y=0.2, progress=False)
mtis.BulkSystem(long).slice().green(0.3, (0,), progress=False)
mtis.BulkSystem(mtis.discretize("cos(k_x) + 0.1*cos(2*k_x)")).green(0.3, (0,), progress=False)
"""
INTEGRALS = """
import mtis, numpy as np
mtis.BulkSystem(mtis.models.square()).slice().glue({(0, 0): 1}).green(0.3, (100, 0), (0, 0), progress=False)
mtis.BulkSystem(mtis.models.square()).green(0.3, mtis.box(0, range(40)), (0, 0), progress=False)
mtis.BulkSystem(mtis.models.cubic()).green(np.arange(30) + 2j, (0, 0, 0), tol=1e-2, progress=False)
mtis.BulkSystem(mtis.models.ssh()).green(0.3, (0,), progress=False)
"""

children = [subprocess.Popen([sys.executable, "-c", code]) for code in (CHAINS, INTEGRALS)]
sys.exit(max([child.wait() for child in children]))
