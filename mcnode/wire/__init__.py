"""The wire format: packets in construct, their authentication, and sessions."""
