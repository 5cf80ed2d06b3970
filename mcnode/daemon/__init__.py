"""The Trio daemon: a node's machine on a real socket, with files, signals and systemd around it."""
