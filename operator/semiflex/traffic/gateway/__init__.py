"""The Gateway API: an HTTPRoute or GRPCRoute whose weighted backends are Services that we keep."""
