"""G(s) of many small systems at once, from its polynomials, with no LAPACK call."""
