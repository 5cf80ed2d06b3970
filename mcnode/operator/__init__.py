"""The operator's side of the control channel: its machine, its procedures, and their socket."""
