"""Price splitting as each node does it, by either method. No sockets, no clock."""
