"""Dimension reduction, for many inputs: find the few inputs or directions that matter most."""
