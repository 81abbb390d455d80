//! Change feeds: what was committed to one object, as server-sent events.
//!
//! The cluster layer gives pages of stored changes in commit order, and each model says what its
//! own mean. What is the same for all models is here.
//!
//! | Module | Its job |
//! |---|---|
//! | `position` | the text of a place in a feed, which is an event's id |
//! | `event` | one event, its JSON, and the filter on it |
//! | `source` | the events of one page, for each model |
//! | `transcript` | ids and the ends of transactions |
//! | `stream` | one open feed: read a page when the client has room for it, or wait |

mod event;
mod position;
mod source;
mod stream;
mod transcript;

pub use position::parse as parse_position;
pub use source::Model;
pub use stream::{Feeds, Opened, Subscription};
