"""The `corba` command."""
