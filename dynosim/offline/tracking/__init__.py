"""`dynosim track`: the mind on a log, scored against its truth."""
