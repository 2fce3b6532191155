"""What belongs to the whole process: signals, the log, child processes and compiled libraries."""
