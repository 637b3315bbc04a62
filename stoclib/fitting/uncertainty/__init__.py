"""How sure a fit is, and whether its model fits. Both come from refitting the model to replicates of its data."""
