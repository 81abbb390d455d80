//! Backups of a whole cluster.

use http::Method;

use crate::{Client, Download, Result};

impl Client {
    /// Streams one snapshot of everything. Saved as `backup.plait` in a directory, it is what
    /// `plait restore` reads. A timeout holds for each page of it, and not for the whole.
    pub async fn backup(&self) -> Result<Download> {
        self.without_read_options().request(Method::GET, &["backup"]).download().await
    }
}
