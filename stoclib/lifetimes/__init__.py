"""Lifetimes with covariates: a phase-type distribution on a transformed clock."""
