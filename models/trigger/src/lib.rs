//! Triggers: what a write of a document or a row sets off, inside the writer's own transaction.
//!
//! ```text
//! insert {"_id": 7, "customer": "ada"} into orders
//!
//! event     {"operation": "insert", "key": 7, "old": null, "new": {"_id": 7, "customer": "ada"}}
//! before    look up "ada" in customers; reject if there is none
//! the write
//! after     insert the event into audit ──▶ the triggers of audit, one level deeper
//! ```
//!
//! | Module | Its job |
//! |---|---|
//! | `catalog`, `definition` | keep and parse what users declare |
//! | `template` | put the event's values into filters and updates, as data |
//! | `engine` | run the triggers of a write, and bound their cascade |
//! | `action` | what a trigger does, with one file for each model |
//!
//! - Whatever a trigger reads is validated at commit at every isolation level. So a rule that
//!   holds when its triggers run alone holds under any concurrency.
//! - The objects that a trigger touches are named in its definition, and never come from data.

mod action;
mod catalog;
mod definition;
mod engine;
mod template;
#[cfg(test)]
mod tests;

pub use catalog::Triggers;
pub use engine::Engine;
