"""The mathematics, on arrays. Nothing here knows MPI, HTTP, files or the terminal."""
