"""Seeded cases beside singular energies, against closed forms: `make test-singular`.

It fails on a value that misses `tol` in silence, on an error that is understated, and on warnings in 5% of the cases.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from lattices import LATTICES, disguised, retarded

from mtis import BulkSystem, Vacancy

CASES = 1000
ROUNDING = 4e-16
MOST_WARNED = 0.05
TOLERANCES = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]


class Verdict(NamedTuple):
    case: str
    tol: float
    error: float  # relative to what tol refers to, as is the next
    stated: float
    warned: bool
    seconds: float

    @property
    def silent(self):
        return not self.warned and not self.error <= self.tol

    @property
    def understated(self):
        return not self.error <= self.stated + 1e-15


def judge(seed):
    """A clean crystal, or one with an impurity or a vacancy on one orbital, from 1e-2 to 1e-9 off such an energy."""
    rng = np.random.default_rng(seed)
    name = rng.choice(list(LATTICES))
    lattice, tol = LATTICES[name], rng.choice(TOLERANCES)
    singular, offset = rng.choice(lattice.singular), rng.choice([-1, 1]) * 10 ** -rng.uniform(2, 9)
    energy, (model, basis) = singular + offset, disguised(lattice.model, rng)
    system, orbitals, change = BulkSystem(model), np.arange(model.norbs), "clean"
    orbital, strength = rng.integers(model.norbs), rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1)
    if rng.random() < 0.3:
        system = system.glue({(0, 0): strength * np.outer(basis[:, orbital], basis[:, orbital].conj())})
        orbitals, change = [orbital], f"impurity {strength:.2f}"
    elif name == "honeycomb" and (basis == np.eye(2)).all() and rng.random() < 0.5:
        system, orbitals, change = system.glue(Vacancy((0, 0), orbitals=0)), [1], "vacancy"

    def exact(z):
        g = [lattice.onsite[own](z) for own in orbitals]
        if change == "vacancy":
            g = [g[0] - ((z * g[0] - 1) / 3) ** 2 / g[0]]
        return np.array([1 / (1 / g[0] - strength)] if change.startswith("impurity") else g, dtype=complex)

    # Rounding the hoppings of a disguise moves the singular energy, so the closed form holds only to that.
    rounded = any((m != m.real.round()).any() for m in model.hoppings.values())
    expected = exact(retarded(energy))
    blur = np.abs(exact(retarded(energy) + rounded * ROUNDING * max(1, abs(singular))) - expected).max()
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        g, stated = system.green(energy, (0, 0), tol=tol, return_error=True, progress=False)
    # Where G nearly vanishes, tol refers to a floor. Turning the basis back may add up the errors of a row.
    size, gain = max(np.abs(g).max(), 1e-3 / (1 + abs(energy))), np.abs(basis).sum(axis=0).max() ** 2
    error = (np.abs(np.diag(basis.conj().T @ g @ basis)[orbitals] - expected).max() - blur) / gain
    case = f"{seed}: {name}, {change}, E = {singular:.3g} {offset:+.1e}"
    return Verdict(case, tol, error / size, stated / size, bool(caught), time.perf_counter() - started)


def main(first=0, count=CASES):
    with ProcessPoolExecutor(2) as pool:
        verdicts = list(pool.map(judge, range(first, first + count), chunksize=2))
    for v in verdicts:
        if flags := [name for name in ("silent", "understated", "warned") if getattr(v, name)]:
            print(f"{v.case}, tol {v.tol:g}: off by {v.error:.1e}, stated {v.stated:.1e};", *flags)
    silent, understated, warned = (sum(getattr(v, n) for v in verdicts) for n in ("silent", "understated", "warned"))
    slowest = max(verdicts, key=lambda v: v.seconds)
    print(f"{count} cases: {silent} silent errors, {understated} understated, {warned} warned of.")
    print(f"The slowest took {slowest.seconds:.1f} s ({slowest.case}).")
    return int(silent or understated or warned >= MOST_WARNED * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
