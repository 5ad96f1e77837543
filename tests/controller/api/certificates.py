"""Certificates for tests of TLS."""

import trustme


def issue_certificate(folder):
    """Write a new authority's certificate, and a chain and key for 127.0.0.1. Gives (ca_file, (chain, key))."""
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(folder / "ca.pem")
    issued.cert_chain_pems[0].write_to_path(folder / "chain.pem")
    issued.private_key_pem.write_to_path(folder / "key.pem")
    return folder / "ca.pem", (folder / "chain.pem", folder / "key.pem")
