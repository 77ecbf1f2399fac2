"""Running the model: UM-Bridge servers, their faults, and the pools that share out the points."""
