"""Short serial NumPy twins of the kernels, for tests and for teaching. The library never calls them."""
