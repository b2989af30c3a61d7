"""Numerics: arrays in, arrays out, and no knowledge of systems."""
