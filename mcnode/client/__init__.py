"""An application's side of a daemon's two Unix sockets. It blocks, and is safe in threads."""
