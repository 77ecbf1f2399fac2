"""A surrogate for outputs with creases, jumps and ties: the greatest of several smooth modes."""
