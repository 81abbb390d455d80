//! Collections of JSON documents: their storage, their indexes, and the plans that read them.
//!
//! Everything here reads and writes through a transaction, and so is atomic and distributed without
//! knowing it. What a filter, an update or a sort means is up to `plait-query`.
//!
//! | Module | Its job |
//! |---|---|
//! | `id`, `document`, `layout` | what is stored where |
//! | `settings`, `validation`, `index` | what a collection may declare |
//! | `write`, `triggered` | the one way to change a document, which keeps all that is declared true |
//! | `view` | a collection that holds a pipeline's result, and that only its refresh writes |
//! | `plan` | which keys to read for a filter and a sort |
//! | `read` | reading them, as far as possible on the shards |
//! | `collection`, `modify`, `find`, `transfer`, `changes` | the operations |
//!
//! - Outside views, every stored document has an `_id` whose text no other has, and is within the limits.
//! - A plan reads at least the matches, and the filter is run on all that it reads. So an index
//!   changes what a query costs, and never which documents match.
//! - An operation that fails may leave writes in its transaction, which the caller then undoes.

mod changes;
mod collection;
mod document;
#[cfg(test)]
mod examples;
mod find;
mod id;
mod index;
mod layout;
mod modify;
mod new_document;
mod plan;
mod read;
mod settings;
mod transfer;
mod triggered;
mod validation;
mod view;
mod write;

pub use changes::{Change, ChangePage, Changes};
pub use collection::{Collection, Slot, context_of};
pub use document::Document;
pub use find::{Find, Page};
pub use index::{Expiry, IndexSpec, MODEL};
pub use modify::{Modified, Reach, Updated};
pub use new_document::{NewDocument, as_document};
pub use plait_query::{Context, Filter, ID_FIELD, Update};
pub use plan::{Hint, Plan, explain};
pub use read::{FRAGMENTS, Matches};
pub use settings::{Declaration, Description};
pub use transfer::{Duplicate, Export, OnDuplicate};
pub use view::{RowKey, View, ViewDefinition};
