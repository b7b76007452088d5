"""End-to-end tests. They reach the operator only through the API server and its ports."""
