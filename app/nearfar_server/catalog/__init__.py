"""Named resources: their ids, attributes and segments, kept in step with the data folder."""
