//! A typed, asynchronous client for Plait.
