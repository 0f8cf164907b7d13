"""The files of experiments: traces of what happened to each packet, and recorded losses."""
