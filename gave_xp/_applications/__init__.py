"""Problems that reduce to a GAVE."""
