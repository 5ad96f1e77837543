"""The life of a coflow in the controller: admission, scheduling, enforcement, progress and storage."""
