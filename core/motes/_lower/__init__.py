"""From a `Definition`, and the sizes that its parameters give, to a `Program`."""
