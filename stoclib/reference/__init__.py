"""Short serial NumPy versions of the kernels, for tests and for teaching. The library never calls them."""
