"""Surrogates that learn from the elements of a vector, such as a field or a time history."""
