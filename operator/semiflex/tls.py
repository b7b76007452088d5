"""Makes our TLS clients judge a certificate as kubectl and Prometheus do, on every release of Python."""

import ssl


def verifying_like_go(context: ssl.SSLContext) -> ssl.SSLContext:
    """Python 3.13 refuses a CA without key identifiers or key usage, which many older clusters have.

    Earlier releases refuse an intermediate CA as the root of trust. Signatures, dates and names still count.
    """
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context
