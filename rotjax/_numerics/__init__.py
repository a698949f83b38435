"""Arrays only: argument checks, series, and small algebra written for XLA."""
