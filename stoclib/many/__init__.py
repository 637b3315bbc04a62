"""Fit many small data sets at once: each run of EM has a lane of the device, and the host steers all in arrays."""
