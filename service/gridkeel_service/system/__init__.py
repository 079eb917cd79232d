"""The operating system: child processes, threads, the clock and systemd."""
