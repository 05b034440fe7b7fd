"""Systems of several blocks: one large sparse block, with a dense border of all the others."""
