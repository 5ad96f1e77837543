"""Planning, which runs in a process of its own so that it never blocks the event loop."""
