"""What is uncertain and what counts as failure. Knows no file, model or Gaussian process."""
