"""The protocol machine that a daemon runs. It is told the time, and does no I/O."""
