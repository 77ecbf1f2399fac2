"""Local features of an output that is smooth elsewhere: bands, such as resonances, and pockets."""
