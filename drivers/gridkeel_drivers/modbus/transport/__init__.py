"""How a Modbus request reaches a unit: its frames, and the TCP connection or serial line that carries them."""
