"""The host executor: what the algorithms use of JAX, computed at once by NumPy.

Each module stands for its namesake in JAX and keeps JAX's meaning where NumPy's differs. The array
API standard would not do: it leaves promotion between kinds, and indices out of range, undefined.
"""
