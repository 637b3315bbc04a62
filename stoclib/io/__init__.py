"""Reading users' files, and saving models."""
