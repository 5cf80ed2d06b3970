"""Reading and writing scenario, node, key and operator files."""
