//! The public surface, end to end. These are modules of one program so that they link once and
//! share servers.

mod bench;
mod client;
mod documents;
mod files;
mod rdf;
mod tables;
