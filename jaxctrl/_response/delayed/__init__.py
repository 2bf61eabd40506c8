"""Systems with exact delays, on arrays: their roots, norms and time responses."""
