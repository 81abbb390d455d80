//! Routes that MongoDB's users expect, refused by name rather than as unknown.

use plait_core::Error;

use crate::api::Reply;

/// Not supported.
#[utoipa::path(post, path = "/v1/collections/{name}/aggregate", params(("name" = String, Path)),
    responses((status = 422, description = "Always `unsupported`.")))]
pub async fn aggregate() -> Reply {
    Err(Error::unsupported("aggregate is not supported: use find or count").into())
}
