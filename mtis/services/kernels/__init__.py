"""What every service stands on: compiling, threads, small linear algebra and indexing.

In go plain functions and arrays. Out come compiled functions that release the GIL, and ways to spread them over cores.
"""
