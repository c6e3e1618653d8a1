"""From whatever a user calls a policy to one record of the agent, and from that to its actions."""
