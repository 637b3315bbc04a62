"""Multi-state models: Markov chains with named states, whose log-rates are linear in the parameters."""
