"""Krylov spaces: Arnoldi's and Lanczos's processes."""
