"""All that knows XLA or a jaxpr: the scalar graph, loops, chunks, batches and platforms."""
