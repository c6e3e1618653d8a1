"""From whatever a user calls a policy to a table, or to something that can be asked for actions."""
