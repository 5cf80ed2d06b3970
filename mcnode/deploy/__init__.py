"""From one scenario to the files that each host and the operator need."""
