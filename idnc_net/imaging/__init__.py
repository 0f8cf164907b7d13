"""`--image`: whole disks, of which only the blocks in use travel.

The sender (`source`) unpacks the image if it must, reads its partition table, and asks partclone
what each file system leaves free. It then offers an ordinary file, whose free ranges are runs of
zeros marked as unused, with a `Layout` in its manifest entry. An older receiver knows neither mark
nor layout, and writes the zeros. A receiver with `--image` (`target`) checks its disk against the
layout, leaves the unused ranges alone, and fits the table to its disk. It runs no other program.
"""
