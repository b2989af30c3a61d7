"""The finite boxes that Kwant offers in place of the infinite systems. It runs in Kwant's own environment."""

import json
import sys
import time

import kwant
import numpy as np


def friedel():
    lattice, system = kwant.lattice.square(norbs=1), kwant.Builder()
    span = range(-100, 100)
    system[(lattice(x, y) for x in span for y in span)] = 0
    system[lattice.neighbors()], system[lattice(0, 0)] = 1, 0.05
    for direction in ((1, 0), (0, 1)):
        lead = kwant.Builder(kwant.TranslationalSymmetry(direction))
        lead[(lattice(i * direction[1], i * direction[0]) for i in span)] = 0
        lead[lattice.neighbors()] = 1
        system.attach_lead(lead), system.attach_lead(lead.reversed())
    system = system.finalized()
    density = kwant.ldos(system, 3.95)
    return [density[system.id_by_site[lattice(x, 0)]] for x in range(60)]


def constriction():
    lattice = kwant.lattice.general([(3**0.5 / 2, 0.5), (0, 1)], [(0, 0), (3**0.5 / 6, 0.5)], norbs=1)
    system = kwant.Builder()
    wide = range(-97, 103)
    system[(atom(x, y) for atom in lattice.sublattices for x in range(12) for y in range(6))] = 0
    system[(atom(x, y) for atom in lattice.sublattices for x in (-1, 12) for y in wide)] = 0
    system[lattice.neighbors()] = 1
    symmetry = kwant.TranslationalSymmetry(lattice.vec((-1, 0)))
    for atom in lattice.sublattices:
        symmetry.add_site_family(atom, other_vectors=[(0, 1)])
    lead = kwant.Builder(symmetry)
    lead[(atom(0, y) for atom in lattice.sublattices for y in wide)] = 0
    lead[lattice.neighbors()] = 1
    system.attach_lead(lead), system.attach_lead(lead.reversed())
    return kwant.smatrix(system.finalized(), 0.15).transmission(1, 0)


def ribbon(size):
    lattice, system = kwant.lattice.square(norbs=1), kwant.Builder()
    for site, level in np.ndenumerate(np.random.default_rng(0).uniform(-0.5, 0.5, (size, size))):
        system[lattice(*site)] = level
    lead = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    lead[(lattice(0, y) for y in range(size))] = 0
    system[lattice.neighbors()] = lead[lattice.neighbors()] = 1
    system.attach_lead(lead), system.attach_lead(lead.reversed())
    return kwant.smatrix(system.finalized(), 0.5, in_leads=[0], out_leads=[1]).transmission(1, 0)


times = []
for _ in range(1 if sys.argv[2:] == ["400"] else 2):
    start = time.perf_counter()
    value = {"friedel": friedel, "constriction": constriction, "ribbon": ribbon}[sys.argv[1]](*map(int, sys.argv[2:]))
    times.append(time.perf_counter() - start)
print(json.dumps([min(times), np.asarray(value).tolist()]))
