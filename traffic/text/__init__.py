"""Files as people save them: encodings, cells, numbers, times and names."""
