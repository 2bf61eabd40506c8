"""Lyapunov and Sylvester equations."""
