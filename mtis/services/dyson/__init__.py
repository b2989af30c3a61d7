"""The third step: Dyson's equation for a finite change.

In go the elements of the change, and g on the orbitals that it touches. Out of `equation` come the response to any
source and the T-matrix; out of `transmission`, what that carries from one terminal to another.
"""
