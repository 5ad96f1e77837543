"""The version of CoRBA."""

VERSION = "0.1.0"
