"""Compare devices: time the main kernels, check their results, and tune them."""
