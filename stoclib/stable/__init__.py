"""Alpha-stable laws: evaluation, sampling and fitting."""
