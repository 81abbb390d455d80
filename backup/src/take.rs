//! Reads a live cluster, one page at a time and only as fast as the backup is taken.
//!
//! The catalog comes first, then the leaderless objects that it names, and then all other keys.
//! Leaderless records have no snapshot, so the sooner they are read the closer they are to it.

use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use plait_cluster::{Dump, Transaction};
use plait_core::Result;
use plait_peers::{codec, tasks};

use crate::frame::Framer;
use crate::section::Section;

struct Taking {
    transaction: Transaction,
    patience: Duration,
    keys: Dump,
    leaderless: Option<plait_leaderless::Dump>,
    has_started: bool,
    records: u64,
}

/// The bytes of a backup of the transaction's snapshot. Each page may take as long as `patience`.
pub fn take(transaction: Transaction, patience: Duration) -> BoxStream<'static, Result<Vec<u8>>> {
    let keys = transaction.dump();
    let taking =
        Taking { transaction, patience, keys, leaderless: None, has_started: false, records: 0 };
    let frames = stream::try_unfold(Some((taking, Framer::default())), |state| async move {
        let Some((mut taking, mut framer)) = state else { return Ok(None) };
        let section = taking.next_section().await?;
        let goes_on = !matches!(section, Section::End { .. });
        let pack = move || Ok((framer.frame(&codec::encode(&section))?, framer));
        let (frame, framer) = tasks::blocking(pack).await?;
        Ok(Some((frame, goes_on.then_some((taking, framer)))))
    });
    frames.boxed()
}

impl Taking {
    async fn next_section(&mut self) -> Result<Section> {
        if !std::mem::replace(&mut self.has_started, true) {
            return Ok(Section::Start { snapshot: self.transaction.snapshot() });
        }
        while let Some(page) = self.next_page().await? {
            if page.records() > 0 {
                self.records += page.records();
                return Ok(page);
            }
        }
        Ok(Section::End { records: self.records })
    }

    async fn next_page(&mut self) -> Result<Option<Section>> {
        let objects = self.keys.take_leaderless();
        if !objects.is_empty() {
            self.leaderless = Some(plait_leaderless::Dump::new(&self.transaction, objects)?);
        }
        if let Some(dump) = &mut self.leaderless
            && let Some(records) = dump.next_page(tasks::within(self.patience)).await?
        {
            return Ok(Some(Section::Leaderless(records)));
        }
        Ok(self.keys.next_page(tasks::within(self.patience)).await?.map(Section::Keys))
    }
}
