"""Whole overlays on one machine: real daemons on loopback, or their machines in virtual time."""
