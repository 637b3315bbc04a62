"""Phase-type distributions: evaluation, fitting, approximation and online estimation."""
