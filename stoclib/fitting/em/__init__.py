"""Maximum likelihood by accelerated EM: one search, and the two engines that iterate for it."""
