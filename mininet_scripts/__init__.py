"""Emulated networks for CoRBA, on Mininet and a private Open vSwitch."""
