//! The bytes that this layer stores.
