//! What a node keeps on disk to show that it is still itself, and what it has seen of the others.
//!
//! The checks are in [`Witness`], and need a peer that has seen more of the node than its disk
//! holds. So the papers also name the files that they were written among. A directory that turns
//! out to be a copy may be an old one, and must first be heard by every member: see `roll_call`.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use plait_core::{Error, Result};
use plait_storage::{Disk, LogRecord, LogWrite};
use serde::{Deserialize, Serialize};

use super::NodeId;
use super::join::random_id;
use crate::codec::{decode_optional, encode};
use crate::local::Local;
use crate::net::{Expulsion, Lineage, Witness};
use crate::tasks::blocking;

/// Sightings within a run that are newer than this may be lost in a crash.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);

/// `LogRecord::Papers`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Papers {
    pub lineage: Lineage,
    /// [`Disk::fingerprint`], as it was when the node last knew itself to be current.
    pub fingerprint: u64,
    pub expulsion: Option<Expulsion>,
}

/// The fingerprint that the papers name.
pub type Home = Mutex<u64>;

/// Begins a run, unless the node has been expelled.
pub async fn open(disk: &Arc<Disk>, node: NodeId, trusts_copy: bool) -> Result<(Witness, Home)> {
    let disk = disk.clone();
    blocking(move || {
        let (id, here) = (random_id() as u64, disk.fingerprint()?);
        let (lineage, fingerprint) = match decode_optional(disk.log.record(LogRecord::Papers)?)? {
            None => (Lineage::first(id), here),
            Some(Papers { expulsion: Some(why), .. })
                if why == Expulsion::Removed || !trusts_copy =>
            {
                return Err(refusal(node, why));
            }
            Some(Papers { lineage, fingerprint, .. }) => (
                lineage.next(id, disk.synced_writes()),
                if trusts_copy { here } else { fingerprint },
            ),
        };
        let papers = Papers { lineage, fingerprint, expulsion: None };
        disk.log.write(vec![LogWrite::Set(LogRecord::Papers, encode(&papers))])?;
        let sightings = decode_optional(disk.log.record(LogRecord::Sightings)?)?;
        Ok((Witness::new(papers.lineage, sightings.unwrap_or_default()), fingerprint.into()))
    })
    .await
}

pub async fn save(local: &Arc<Local>) -> Result<()> {
    let local = local.clone();
    blocking(move || {
        // Held throughout, so that older papers never overwrite newer ones.
        let (fingerprint, witness) = (local.home.lock(), &local.network.witness);
        let (lineage, expulsion) = (witness.lineage.clone(), witness.expulsion());
        let papers = Papers { lineage, fingerprint: *fingerprint, expulsion };
        local.disk.log.write(vec![
            LogWrite::Set(LogRecord::Papers, encode(&papers)),
            LogWrite::Set(LogRecord::Sightings, encode(&witness.sightings())),
        ])
    })
    .await
}

/// Saves what this node sees of the others, and stops it if it is expelled.
pub async fn keep_papers(local: Arc<Local>) -> Result<()> {
    let witness = &local.network.witness;
    let mut saved = witness.sightings();
    loop {
        tokio::select! {
            _ = witness.expelled() => return check(&local).await,
            () = witness.news.notified() => {}
            () = tokio::time::sleep(SAVE_INTERVAL) => {}
        }
        let sightings = witness.sightings();
        if sightings != saved {
            save(&local).await?;
            saved = sightings;
        }
    }
}

/// Fails if the node has been expelled, and then sees to it that it stays so.
pub async fn check(local: &Arc<Local>) -> Result<()> {
    let Some(why) = local.network.witness.expulsion() else { return Ok(()) };
    save(local).await?;
    Err(refusal(local.id, why))
}

fn refusal(node: NodeId, why: Expulsion) -> Error {
    let advice = match why {
        Expulsion::Removed => String::new(),
        Expulsion::OldCopy { .. } => format!(", and run `plait cluster remove {node}`"),
    };
    Error::constraint_violated(format!(
        "this cannot be node {node} any more: {why}. To use the machine as a new node, start it \
         with an empty data directory and --join{advice}"
    ))
}
