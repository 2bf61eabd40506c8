"""G(s) and its methods, as pure functions on arrays."""
