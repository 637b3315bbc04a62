"""Small dense algebra and quadrature on the host."""

TINY = 1e-300  # keeps a divisor, or the argument of a logarithm, away from zero
