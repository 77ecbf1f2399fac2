"""Surrogates of a limit-state function. Start at protocol.py; selection.py lists the kinds."""
