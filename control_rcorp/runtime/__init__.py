"""What an agent runs: its law, its limits, its start and its mailbox."""
