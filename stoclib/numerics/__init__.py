"""Small dense algebra and quadrature on the host."""
