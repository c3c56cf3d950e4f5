"""What a function is and what it names, from its bytecode and, where that agrees, its source."""
