//! `/changes` of every model: server-sent events.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use futures::StreamExt;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderName};
use plait_cluster::{Consistency, Level, Options, Place};
use plait_core::{Error, Result, Timestamp};
use plait_feed::{Model, Opened, Subscription, parse_position};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use crate::api::{Access, Call, Need, Path, Query, Reply, Routes, Server, routes, stamp};

const LAST_EVENT_ID: &str = "Last-Event-ID";
/// Asks a proxy such as nginx to pass each event on at once.
const PROXY_BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");

pub fn register(routes: Routes) -> Routes {
    let read = Need::Object(Level::Read);
    let routes = routes.needs(read).control(routes!(collection));
    let routes = routes.needs(Need::Family(Level::Read)).control(routes!(table));
    routes.needs(read).control(routes!(dataset)).needs(read).control(routes!(graph))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct FeedOptions {
    /// Where to start: the id of an event, or a timestamp. The present, unless given.
    after: Option<String>,
    /// End the stream after the commits through this timestamp.
    through: Option<u64>,
    /// A MongoDB filter on events, such as `{"after.state": "paid"}`.
    filter: Option<String>,
}

/// The `data` of one event.
#[derive(ToSchema)]
#[expect(dead_code)]
struct ChangeEvent {
    /// Of the commit. The events of one transaction share it.
    timestamp: u64,
    /// An `_id`, a row key, a statement in N-Quads, or an element id. Null for a drop.
    #[schema(value_type = Value)]
    key: (),
    /// `insert`, `update`, `delete`, `drop`, `drop_families` or `reload`.
    operation: String,
    #[schema(value_type = Option<Object>)]
    before: (),
    #[schema(value_type = Option<Object>)]
    after: (),
    /// In a graph: `node` or `edge`.
    element: Option<String>,
    /// With `drop_families`.
    families: Option<Vec<String>>,
    /// Whether it is the last event of its transaction in this stream.
    last: bool,
}

macro_rules! feed {
    ($handler:ident, $path:literal, $model:ident) => {
        /// Streams the committed changes, in commit order.
        #[utoipa::path(get, path = $path,
            params(("name" = String, Path), FeedOptions,
                ("Last-Event-ID" = Option<String>, Header, description = "Resume here, whatever `after` says.")),
            responses((status = 200, description = "Server-sent events.", body = ChangeEvent,
                content_type = "text/event-stream")))]
        async fn $handler(
            State(server): State<Server>,
            Path(name): Path<String>,
            Query(options): Query<FeedOptions>,
            call: Call,
        ) -> Reply {
            follow(&server, Model::$model, name, options, call).await
        }
    };
}

feed!(collection, "/v1/collections/{name}/changes", Collection);
feed!(table, "/v1/tables/{name}/changes", Table);
feed!(dataset, "/v1/rdf/{name}/changes", Dataset);
feed!(graph, "/v1/graphs/{name}/changes", Graph);

async fn follow(
    server: &Server,
    model: Model,
    name: String,
    own: FeedOptions,
    call: Call,
) -> Reply {
    if call.options.transaction.is_some() {
        let detail =
            "a change feed has only committed changes, and cannot run inside a transaction";
        return Err(Error::bad_request(detail).into());
    }
    if call.options.consistency == Some(Consistency::All) {
        let detail = "a change feed has what a quorum has committed: leave out consistency=all";
        return Err(Error::unsupported(detail).into());
    }
    let (start, through) = (start(&call, own.after.as_deref())?, own.through.map(Timestamp));
    let options = call.options.for_transaction(Access::Read, server.node.limits());
    let options = Options { as_of: None, consistency: Consistency::Quorum, ..options };
    let subscription = Subscription { model, name, start, through, filter: own.filter };
    let Opened { after, body } = server.feeds.open(subscription, options).await?;
    let headers =
        [(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store"), (PROXY_BUFFERING, "no")];
    Ok(stamp((headers, Body::from_stream(body.map(Ok::<_, Infallible>))).into_response(), after))
}

/// A browser resumes with the URL that it began with, so the header overrides the query.
fn start(call: &Call, after: Option<&str>) -> Result<Option<Place>> {
    let mut ids = call.parts.headers.get_all(LAST_EVENT_ID).iter().filter(|id| !id.is_empty());
    match (ids.next(), after, call.options.as_of) {
        (Some(id), ..) if ids.any(|other| other != id) => {
            Err(Error::bad_request("the header Last-Event-ID is given twice"))
        }
        (_, Some(_), Some(_)) => {
            Err(Error::bad_request("after and as_of both say where the feed starts: give one"))
        }
        (Some(id), ..) => parse_position(&String::from_utf8_lossy(id.as_bytes()))
            .map(Some)
            .map_err(|error| error.at(LAST_EVENT_ID)),
        (None, Some(after), _) => {
            parse_position(after).map(Some).map_err(|error| error.at("after"))
        }
        (None, None, as_of) => Ok(as_of.map(Place::after)),
    }
}
