"""The second step: integrals over a momentum, and sums over frequencies.

In goes an integrand: a function from momenta to `samples.Samples`. Out come `interpolants.Interpolants`, which give the
integral against ``exp(i k y)`` for any whole number of cells y, with its error.

An integral takes these modules in turn. `search` and `kinks` find its singular points, and `covers` lays the first
`panels` between them. `refinement` splits those at the `cuts` until `fitting`, with `polynomials` and `poles`, and
`seams` report a small error. `transform` integrates the result, and `closeups` finds its poles one by one.

The other modules serve special cases: `grids` and `spectral` a smooth integrand, `windows` and `waves` one that
oscillates, `singular_form` and `limit` a singular energy, and `matsubara` the sum over occupied states.
"""
