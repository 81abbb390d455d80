//! One node's disk: the commit log, versioned data and the key layout.
