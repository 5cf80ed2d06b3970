"""Rebuilding a split from captured packets, and checking them against the protocol's rules."""
