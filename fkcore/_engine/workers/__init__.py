"""Work in other processes and threads. Start at `dispatch`."""
