"""Fault trees, solved exactly by a binary decision diagram."""
