"""The spaces that arguments and results live in, and how to step in each."""
