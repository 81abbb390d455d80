//! JSON documents and their query language.
