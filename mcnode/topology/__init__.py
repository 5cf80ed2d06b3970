"""Making scenarios: from a real network's topology, or from a seed."""
