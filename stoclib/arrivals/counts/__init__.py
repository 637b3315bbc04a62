"""Arrivals that are known only as counts in consecutive intervals."""
