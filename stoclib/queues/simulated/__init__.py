"""Queues by simulation: independent runs on the device, and estimates with their errors."""
