"""Mathematics on arrays: series, small algebra, factorisations and argument checks."""
