"""Writing, reading and analysing packet captures."""
