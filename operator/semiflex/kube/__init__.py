"""The only code that talks to the API server: watches, writes, the lease and the loop."""
