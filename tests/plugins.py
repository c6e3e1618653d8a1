"""Attackers and a detector as users write them."""

from helpers import brute_glr, sensor_law


class Virtual:
    def reset(self, mdp, rng):
        self.mdp, self.rng = mdp, rng

    def forge(self, intercept):
        law = intercept.mix @ self.mdp.kernel[intercept.last_report]
        return self.rng.choice(len(law), p=law)


class Constant:
    def __init__(self, report):
        self.report = report

    def forge(self, intercept):
        return self.report


class AddOne:
    def forge(self, intercept):
        return min(intercept.state + 1, 41)


class PlainGLR:
    threshold = 4.0

    def __init__(self):
        self.moves = []

    def update(self, state, action, next_state, mix):
        self.moves.append((state // 21, action, next_state // 21))
        return brute_glr(self.moves, sensor_law(), 10)
