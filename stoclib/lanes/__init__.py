"""EM for small models, with a run in each lane and its iterations in the kernel."""
