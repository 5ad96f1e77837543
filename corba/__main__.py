"""`python -m corba`, for where the `corba` command is not on the PATH."""

from corba.cli.main import main

if __name__ == "__main__":
    main()
