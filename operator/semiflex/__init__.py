"""Runs the same services on fewer nodes. The public interface is the resources, commands and metrics."""
