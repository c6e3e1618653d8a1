"""Fixed sets of experiments, and the sweeps that run them."""
