"""Run a kernel that the user has written, as the lessons do."""
