"""`python -m corba.agent` is `corba-agent`."""

from corba.agent.main import main

main()
