"""The search for the mistakes that explain a wrong Jacobian."""
