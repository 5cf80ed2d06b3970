"""Price splitting: both distributed methods and the central solver. No sockets, no clock."""
