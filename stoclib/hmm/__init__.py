"""Forward-backward over partitions, and simulation, for every model with a hidden chain."""
