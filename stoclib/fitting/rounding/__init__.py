"""Values that were rounded to a grid: finding it, and the probability of each of its cells."""
