"""Where the arithmetic runs. protocol.py is the contract, reference.py its plain form, and choice.py picks one."""
