"""OpenFlow: the two libraries, the listener, the wire, desired and held entries, and the reconciler."""
