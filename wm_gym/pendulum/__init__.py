"""`WatermarkPendulumRanked-v0`: Gymnasium's pendulum, with noise, under a guard."""
