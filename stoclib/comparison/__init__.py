"""Compare devices: check every kernel's results, time the main kernels, and tune them."""
