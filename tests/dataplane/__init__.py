"""Real Open vSwitch and real TCP. Each test prints what it measured; `scripts/test tests/dataplane -s` shows it."""
