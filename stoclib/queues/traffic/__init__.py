"""Traffic models: Markov arrival processes that are calibrated to the queues of a trace."""
