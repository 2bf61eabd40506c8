"""Lyapunov, Sylvester and Riccati equations, as pure functions on arrays."""
