"""The `semiflex` command."""
