//! The public surface, end to end. These are modules of one program so that they link once and
//! share servers.

mod access;
mod aggregation;
mod batch;
mod bench;
mod changes;
mod client;
mod commands;
mod documents;
mod files;
mod graphs;
mod idempotency;
mod isolation;
mod limits;
mod locks;
mod monitoring;
mod overload;
mod rdf;
mod readme;
mod requests;
mod shell;
mod slots;
mod splits;
mod tables;
mod transactions;
mod triggers;
mod views;
