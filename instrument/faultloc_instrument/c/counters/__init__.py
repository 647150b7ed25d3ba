"""From the compiler's counter files to executed lines."""
