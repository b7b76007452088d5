"""What `semiflex plan` prints: for a terminal, a browser, a program or `kubectl apply`."""
