"""From the files of a parameter analyser to a `Memristor`."""
