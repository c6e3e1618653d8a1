"""The environments, their vector twins, and the simulation that they share."""
