"""Methods that treat the two players of a game differently."""
