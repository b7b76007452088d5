"""Envoy, over xDS: endpoints (EDS) alone or through ADS, and clusters (CDS) through ADS."""
