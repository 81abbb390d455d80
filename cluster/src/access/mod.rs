//! Who may do what: tokens, their grants, and the checks that a transaction makes.
//!
//! Tokens are ordinary versioned keys in the meta group, which every node follows. So a node tells
//! who a request is from by its own copy, also in a minority. That copy may lag, and two things
//! keep the lag from mattering:
//!
//! - A commit that changes a token waits until the nodes that are up have it on their disks.
//! - A [`Caller`] remembers which version of the catalog vouched for it. A transaction whose
//!   snapshot has a later one looks the token up again, inside that snapshot.
//!
//! So once a revocation has committed, no transaction at `quorum` begins with that token, on any
//! node. Only a node that is cut off goes on honouring it, for what it can serve alone.
//!
//! A cluster is *guarded* from its first token on, and the last administrator cannot be revoked.

mod caller;
mod gate;
mod grant;
mod token;

pub use caller::Caller;
pub use gate::{Gate, store_first_token};
pub use grant::{Grant, Level, Names};
pub use token::{Digest, FIRST_TOKEN, Token};
