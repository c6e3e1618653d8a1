"""Training against the worst attacker. It needs Stable-Baselines3."""
