"""Hands the weights to balancers: one module for each, behind `balancer.Balancer`."""
