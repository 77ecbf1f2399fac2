"""`pfgp serve`: a Python function or a program as a UM-Bridge server."""
