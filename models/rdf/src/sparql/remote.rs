//! What LOAD and SERVICE need of other servers. Whoever implements it decides which may be asked.

use futures::future::BoxFuture;
use plait_core::Result;

use super::meter::{self, Charge};

pub trait Remote: Send + Sync {
    /// Refuses a URL that may not be fetched.
    fn check(&self, url: &str) -> Result<()>;

    /// Checks every URL that it asks, and refuses a body of more than `max_bytes`.
    fn fetch(&self, fetch: Fetch, max_bytes: usize) -> BoxFuture<'_, Result<Fetched>>;
}

pub struct Fetch {
    pub url: String,
    /// A SPARQL query to send there. Without one, the URL names a file.
    pub query: Option<String>,
    pub accept: &'static str,
}

pub struct Fetched {
    /// Where it came from, after redirects.
    pub url: String,
    /// In lower case and without its parameters.
    pub media_type: String,
    /// The header as it came.
    pub content_type: String,
    pub body: Vec<u8>,
}

/// Fetches within the deadline and the memory that are left, and charges the body.
pub(super) fn fetch(remote: &dyn Remote, fetch: Fetch, charge: &mut Charge) -> Result<Fetched> {
    let max_bytes = meter::max_bytes().saturating_sub(meter::held_bytes());
    let fetched = meter::wait_for_others(remote.fetch(fetch, max_bytes))?;
    charge.add(fetched.body.len())?;
    Ok(fetched)
}
