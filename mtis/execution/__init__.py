"""Running one call of the user's: its options, pieces, threads, executors, progress, retries and warnings.

In goes a `call.Call` with a `running.Query`, which says what to compute. Out come values that meet ``tol``, or a
warning. A system is known here, and to the observables, only as a `structure.Structure`.
"""
