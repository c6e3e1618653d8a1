"""From whatever a user calls a policy to the agent as it really acts."""
