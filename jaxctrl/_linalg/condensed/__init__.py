"""Condensed forms: Hessenberg, Schur, QZ, staircase and block-diagonal."""
