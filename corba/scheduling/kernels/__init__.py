"""The compiled loops behind the algorithms. They allocate nothing, and release the GIL while they run."""
