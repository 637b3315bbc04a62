"""What every fitter shares: the result, the EM loop, its acceleration, restarts and searches."""
