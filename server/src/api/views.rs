//! What reading a materialized view adds to a request.

use axum::response::Response;
use http::HeaderName;
use plait_cluster::{Consistency, CopyRead, Node, Options, Transaction};
use plait_core::Result;

const VIEW_TIMESTAMP: HeaderName = HeaderName::from_static("plait-view-timestamp");

/// The views that a reply found staler than they may be.
#[derive(Clone)]
pub struct Overdue(Vec<CopyRead>);

/// Says which timestamp the views that were read reflect: of several, the oldest.
pub fn label(mut response: Response, transaction: &Transaction) -> Response {
    let mut views = transaction.take_copies();
    if let Some(oldest) = views.iter().filter_map(|view| view.reflects).min() {
        response.headers_mut().insert(VIEW_TIMESTAMP, oldest.0.into());
    }
    views.retain(CopyRead::is_overdue);
    if !views.is_empty() {
        response.extensions_mut().insert(Overdue(views));
    }
    response
}

impl Overdue {
    /// `None` also for a read that has asked for the past, or will take whatever is at hand.
    pub fn of(response: &mut Response, options: &Options) -> Option<Self> {
        let wants_present = options.as_of.is_none() && options.consistency != Consistency::One;
        response.extensions_mut().remove::<Self>().filter(|_| wants_present)
    }

    pub async fn refresh(self, node: &Node, options: &Options) -> Result<()> {
        for CopyRead { name, due, .. } in self.0 {
            plait_view::refresh(node, &name, due, options.deadline).await?;
        }
        Ok(())
    }
}
