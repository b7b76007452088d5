"""HAProxy 2.6 and later, through its runtime API."""
