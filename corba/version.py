"""The version of CoRBA."""

VERSION = "0.2.0"
