"""Numerics on plain arrays. A service knows nothing of sites or systems.

`residue` solves a chain, `integration` removes a momentum, and `dyson` adds a change: the three steps of the method.
`junction` ends a change, and `bound_states` finds the poles of the result. `bands` and `kernels` serve them all.
"""
