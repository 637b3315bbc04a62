"""Continuous-time bivariate Markov chains."""
