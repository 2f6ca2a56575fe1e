"""A stand-in for upstream's library, with the names and the behaviour that a binding meets."""
