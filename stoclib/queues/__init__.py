"""Queues: a trace replayed on the device, and the exact queue of a Markov model."""
