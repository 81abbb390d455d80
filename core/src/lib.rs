//! The vocabulary that every layer of Plait shares: errors, limits, timestamps and the
//! order-preserving encoding of keys.

mod error;
mod limits;
pub mod ordered;
mod timestamp;

pub use error::{Error, ErrorKind, Result};
pub use limits::Limits;
pub use timestamp::Timestamp;
