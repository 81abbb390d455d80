//! What every route shares: how a request is admitted, given a transaction, and answered.
//!
//! `router` finds a request's route. It then passes through three steps before its handler runs:
//!
//! 1. `admit` takes it through the `gate`, checks its token, URL and headers against what the route
//!    declares, and reads the body.
//! 2. `execute` finds its transaction: a new one, an open one on this node, or one on another
//!    node, to which `relay` hands the whole request.
//! 3. `idempotency` answers a repeat from the stored reply.
//!
//! A handler may therefore run several times for one request, and its writes last only if it
//! answers with a success. It must have no effect outside its transaction. The one exception
//! is a request on a table that is `leaderless`, which runs once and takes effect as it goes.

mod admit;
mod backlog;
mod batches;
mod body;
mod cursor;
mod execute;
mod extract;
mod gate;
mod idempotency;
mod json;
mod leaderless;
mod linger;
mod listen;
mod locking;
mod need;
mod observe;
mod openapi;
mod options;
mod origin;
pub mod overload;
mod preconditions;
mod prefer;
mod problem;
mod record;
mod registry;
mod relay;
mod router;
mod stall;
mod views;
mod wakes;

use plait_cluster::Node;

pub use admit::{Access, Call, Nested};
pub use batches::Batches;
pub use body::{collect as collect_body, off_thread};
pub use cursor::{Listing, page_size};
pub use execute::{execute, stamp};
pub use extract::{InBatch, Parameters, Path, Query, media_type};
pub use json::{Json, RawJson, json_response, parse_object};
pub use listen::listen;
pub use need::Need;
pub use options::LONGEST as LONGEST_DURATION;
pub use origin::{AllowedHosts, AllowedOrigins, Origins};
pub use preconditions::{Preconditions, etag};
pub use prefer::Prefer;
pub use problem::{Problem, Reply};
pub(crate) use registry::routes;
pub use registry::{Endpoint, Routes};
pub use router::Router;

/// The state of every handler. It refers to what lives as long as the process.
#[derive(Clone, Copy)]
pub struct Server(&'static Shared);

impl std::ops::Deref for Server {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        self.0
    }
}

pub struct Shared {
    pub node: Node,
    pub origins: Origins,
    backlog: backlog::Backlog,
    pub relay: relay::Relay,
    pub held_results: plait_aggregate::HeldResults,
    pub feeds: plait_feed::Feeds,
    pub graph_ids: plait_graph::Ids,
    pub edge_cache: plait_graph::EdgeCache,
    pub statements: crate::routes::Statements,
    /// What the operations of a batch can reach.
    pub data_routes: std::sync::OnceLock<Router>,
    /// Set once all routes are registered.
    pub openapi: std::sync::OnceLock<Vec<u8>>,
    pub fetcher: std::sync::Arc<crate::fetch::Fetcher>,
}

impl Server {
    pub fn new(node: Node, fetcher: crate::fetch::Fetcher, origins: Origins) -> Self {
        let (graph_ids, fetcher) = (plait_graph::Ids::new(node.clone()), fetcher.into());
        node.react_with(std::sync::Arc::new(plait_trigger::Engine::new(graph_ids.clone())));
        Self(Box::leak(Box::new(Shared {
            origins,
            backlog: Default::default(),
            relay: relay::Relay::new(node.clone()),
            held_results: Default::default(),
            feeds: plait_feed::Feeds::new(node.clone()),
            graph_ids,
            edge_cache: plait_graph::EdgeCache::new(node.host().config().cache_shares().edges),
            statements: Default::default(),
            data_routes: Default::default(),
            openapi: Default::default(),
            fetcher,
            node,
        })))
    }
}
