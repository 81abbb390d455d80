//! Requests on one document or row, whose path says where their data lies.

use std::borrow::Cow;

use axum::response::Response;
use http::{HeaderName, Uri};
use plait_cluster::{Aim, Node};

use super::options;

const PRIMARY: HeaderName = HeaderName::from_static("plait-primary");

pub struct Record<'a> {
    object: &'a str,
    pub id: Cow<'a, str>,
    /// Any two writes to a document conflict, while those to a row may touch different cells.
    is_document: bool,
}

impl<'a> Record<'a> {
    pub fn of(uri: &'a Uri) -> Option<Self> {
        let mut segments = uri.path().strip_prefix("/v1/")?.split('/');
        let [model, object, kind, id] = std::array::from_fn(|_| segments.next());
        let is_document = match (model?, kind?) {
            ("collections", "docs") => true,
            ("tables", "rows") => false,
            _ => return None,
        };
        Some(Self { object: object?, id: options::decode(id?).ok()?, is_document })
    }

    /// For a write, if it reads the record and writes it anew.
    pub fn aim(&self) -> Option<Aim> {
        self.is_document.then(|| Aim::new(self.object, &self.id))
    }

    /// Tells the client which node would have answered with fewer messages.
    pub fn point_to_primary(&self, node: &Node, response: &mut Response) {
        let url = node.primary_url(Aim::new(self.object, &self.id));
        if let Some(url) = url.and_then(|url| url.try_into().ok()) {
            response.headers_mut().insert(PRIMARY, url);
        }
    }
}
