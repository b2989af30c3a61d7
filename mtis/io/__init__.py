"""Importers and the saved format."""
