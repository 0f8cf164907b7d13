"""Format 1, which the first release speaks: whole blocks of raw files, hashed at fixed offsets."""
