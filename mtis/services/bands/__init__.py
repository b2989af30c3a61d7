"""The band structure of a crystal.

In go its hoppings. Out come energies with their slopes, the edges of the continua, and the crystal's symmetries.
"""
