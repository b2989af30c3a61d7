"""The first step: the exact Green's function of an infinite or half-infinite chain.

In go the chain's hoppings, a batch of energies and transverse momenta, and the blocks that are wanted. Out come those
blocks, and for each point their round-off, the number of open channels and how close a channel is to opening.

Start at `methods`, which picks the way. `blocks` holds what all the ways share. The general one is the Schur form of
`modes`, with `matching` and `flat_modes`. The faster ones are `roots`, `sampling` with `slow_modes`, and `decimation`.
`depth` gets far blocks from an interpolant of near ones, and `propagating` gives the modes themselves.
docs/method.md derives them all.
"""
