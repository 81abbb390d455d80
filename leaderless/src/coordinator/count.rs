//! Increments. One replica adds to its own run, and the others merge the result.
//!
//! The read that comes first tells that replica of any put or delete that has ended its run.

use futures::future::BoxFuture;
use plait_cluster::Key;
use plait_cluster::host::Lane;
use plait_core::{Error, Result};
use plait_peers::tasks;

use super::round::nearest_first;
use super::write::{Ticket, in_doubt};
use super::{Cell, Leaderless, before_restart, row_of_cell};
use crate::message::{Address, Ask, Change, Found, Read, Refusal};

/// Refuses an increment, given the cell as it was just read.
pub type Check = fn(present: Option<&Cell>, by: i64) -> Result<()>;

impl Leaderless {
    /// Returns the cell as the replica that added has it, which may lack concurrent increments.
    pub fn add(&self, key: Key, by: i64, check: Check) -> BoxFuture<'_, Result<Cell>> {
        Box::pin(async move {
            row_of_cell(&key)?;
            let deadline = self.transaction.deadline();
            loop {
                // Taken before the read, so that what it finds is never sent under a later one.
                let span = self.member.host.topology().span_at(key.position());
                let Ok(placement) = self.member.placement_of(span) else { continue };
                let (Found { era, records: known, .. }, answered) =
                    match self.read(span, Read::Get(vec![key.clone()])).await {
                        Err(_) if self.member.placement_of(span).is_err() => continue,
                        read => read?,
                    };
                let now = self.now();
                let present =
                    known.get(&key).and_then(|record| Cell::of(key.clone(), record.clone(), now));
                check(present.as_ref(), by)?;

                let mut replicas = nearest_first(&self.member, &placement);
                replicas.retain(|node| placement.replicas.contains(node));
                let adder = replicas.into_iter().min_by_key(|node| !answered.contains(node));
                let adder = adder.ok_or_else(|| Error::internal("a shard has no replica"))?;
                let add = Change::Add { era, known, key: key.clone(), by, now };
                let call = Address::of(&placement).call(&Ask::Change(add));
                let added =
                    tasks::before(deadline, self.member.call(adder, Lane::Data, call)).await;
                let silent = || Refusal::Lost(format!("node {adder} did not answer in time"));
                match added.unwrap_or_else(|| Err(silent())) {
                    Ok(Found { era, records, .. }) => {
                        let cell = records
                            .get(&key)
                            .and_then(|record| Cell::of(key.clone(), record.clone(), now));
                        self.spread(Ticket { placement, era }, records, [adder].into()).await?;
                        return cell.ok_or_else(|| Error::internal("an increment left no counter"));
                    }
                    Err(lost @ Refusal::Lost(_)) => return Err(in_doubt(lost.into())),
                    Err(refusal) => before_restart(refusal, deadline).await?,
                }
            }
        })
    }
}
