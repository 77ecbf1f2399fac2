"""What the mathematics is built from: point sets, coordinates and threads."""
