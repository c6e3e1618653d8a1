"""Figures that several parts of the package must agree on."""

PAPER_POLICY = "threshold:3,beta=0.05"
# Steps between false alarms, at which delays are compared. The paper's detector gives the paper's
# policy that many, at its threshold of 15.
MTBFA = 140_000
MAX_MTBFA = 10**7
EPISODE_STEPS = 2000
