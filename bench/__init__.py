"""Comparisons with peers, and the papers' experiments. `python -m bench` rewrites the figures in `docs/`."""
