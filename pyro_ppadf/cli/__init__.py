"""The ``ppadf`` command. Commands only parse, call and print."""
