"""The protocol machines of a node and of an operator. They are told the time, and do no I/O."""
