"""The guard's core around any Gymnasium environment. `wm_gym.wrappers` has its public names."""
