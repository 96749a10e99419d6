"""From files of any format to one `Table`. `reading.table_of` is the way in."""
