//! Write skew and phantoms: everyone claims the same slot if nobody has, so at most one may.
//!
//! Rivals write different keys, which mostly lie in different shards. Only the validation of what
//! they read can stop the second. `adya` sees no predicate reads, hence this check of its own.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use fastrand::Rng;
use serde::Serialize;
use serde_json::{Value, json};

use super::visitor::member;
use super::{Visitor, Workload, insist};
use crate::Api;
use crate::history::{History, Journal, Outcome, Start};

/// The keys of a slot that is guarded by [`Guard::Keys`].
const SEATS: u64 = 3;
/// A filter reads its whole collection, so collections are kept small.
const SLOTS_PER_COLLECTION: u64 = 64;

/// How a client finds out that a slot is free.
#[derive(Clone, Copy, Debug)]
pub enum Guard {
    Keys,
    RowPrefix,
    DocumentFilter,
    TriplePattern,
}

impl Guard {
    /// Slot `n` has guard `n % 4`.
    pub const ALL: [Self; 4] =
        [Self::Keys, Self::RowPrefix, Self::DocumentFilter, Self::TriplePattern];

    fn of(slot: u64) -> Self {
        Self::ALL[slot as usize % Self::ALL.len()]
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
struct Claim {
    slot: u64,
    /// `None` if the client wrote nothing.
    claimant: Option<u64>,
}

pub struct Claims {
    name: String,
    contested_slot: AtomicU64,
    claimants_made: AtomicU64,
    history: History<Claim>,
}

impl Claims {
    pub fn new(suffix: &str) -> Self {
        Self {
            name: format!("claims_{suffix}"),
            contested_slot: AtomicU64::new(0),
            claimants_made: AtomicU64::new(0),
            history: History::default(),
        }
    }

    /// Lets two transactions both find `slot` free before either commits.
    pub async fn race(&self, visitor: &Visitor, slot: u64) -> Outcome<[Outcome; 2]> {
        let start = self.history.start();
        let rivals = [visitor.begin(json!({})).await?, visitor.begin(json!({})).await?];
        let first = self.claim_if_free(&rivals[0], slot).await;
        let second = self.claim_if_free(&rivals[1], slot).await;
        let first = self.conclude(&rivals[0], start, slot, first).await;
        Ok([first, self.conclude(&rivals[1], start, slot, second).await])
    }

    async fn claim_if_free(&self, inside: &Visitor, slot: u64) -> Outcome<Option<u64>> {
        if !self.claimants(inside, slot).await?.is_empty() {
            return Ok(None);
        }
        let claimant = self.claimants_made.fetch_add(1, Relaxed);
        let (name, claim) = (&self.name, json!({"slot": slot, "claimant": claimant}));
        let call = match Guard::of(slot) {
            Guard::Keys => inside.home.put(&self.seat(slot, claimant % SEATS), claim),
            Guard::RowPrefix => {
                let path = format!("/v1/tables/{name}/rows/{slot}-{claimant}");
                inside.home.patch(&path, json!({"data": claim}))
            }
            Guard::DocumentFilter => {
                let path = format!("/v1/collections/{}/docs/c{claimant}", self.collection(slot));
                inside.home.put(&path, claim)
            }
            Guard::TriplePattern => {
                let triple = format!("<urn:claimant:{claimant}> <urn:claims> <urn:slot:{slot}>");
                inside.update(name, format!("INSERT DATA {{ {triple} }}")).await?;
                return Ok(Some(claimant));
            }
        };
        inside.demand(call).await.map(|_| Some(claimant))
    }

    async fn conclude(
        &self,
        inside: &Visitor,
        start: Start,
        slot: u64,
        work: Outcome<Option<u64>>,
    ) -> Outcome {
        let claim = Claim { slot, claimant: work.clone().ok().flatten() };
        let outcome = inside.conclude(work).await.map(drop);
        match claim.claimant {
            Some(_) => self.history.record_write(start, claim, &outcome),
            None => self.history.record_read(start, claim, &outcome),
        }
        outcome
    }

    async fn claimants(&self, visitor: &Visitor, slot: u64) -> Outcome<Vec<u64>> {
        let mut found: Vec<Option<u64>> = Vec::new();
        match Guard::of(slot) {
            Guard::Keys => {
                for seat in 0..SEATS {
                    let seat = self.seat(slot, seat);
                    found.extend(visitor.read::<u64>(&seat, "/claimant").await?.map(Some));
                }
            }
            Guard::RowPrefix => {
                let call =
                    visitor.home.get(&format!("/v1/tables/{}/rows?prefix={slot}-", self.name));
                let rows: Vec<Value> = member(&visitor.demand(call).await?, "/rows")?;
                found.extend(rows.iter().map(|row| row["cells"]["data"]["claimant"].as_u64()));
            }
            Guard::DocumentFilter => {
                let documents = visitor.find(&self.collection(slot), json!({"slot": slot})).await?;
                found.extend(documents.iter().map(|document| document["claimant"].as_u64()));
            }
            Guard::TriplePattern => {
                let pattern = format!("?claimant <urn:claims> <urn:slot:{slot}>");
                let solutions = visitor.select(&self.name, ["claimant"], &pattern).await?;
                found.extend(solutions.iter().map(|[iri]| iri.rsplit(':').next()?.parse().ok()));
            }
        }
        // No claimant has this number, so the check reports a claim that is unreadable.
        Ok(found.into_iter().map(|claimant| claimant.unwrap_or(u64::MAX)).collect())
    }

    fn seat(&self, slot: u64, seat: u64) -> String {
        format!("/v1/collections/{}/docs/{slot}-{seat}", self.name)
    }

    fn collection(&self, slot: u64) -> String {
        format!("{}_{}", self.name, slot / SLOTS_PER_COLLECTION)
    }
}

#[async_trait]
impl Workload for Claims {
    fn name(&self) -> &'static str {
        "claims"
    }

    fn journal(&self) -> &dyn Journal {
        &self.history
    }

    async fn step(&self, visitor: &Visitor, _: &mut Rng) -> Outcome {
        let (slot, start) = (self.contested_slot.load(Relaxed), self.history.start());
        let begun = visitor.begin(json!({})).await;
        if begun.is_err() {
            self.history.record_read(start, Claim { slot, claimant: None }, &begun);
        }
        let inside = begun?;
        let work = self.claim_if_free(&inside, slot).await;
        self.conclude(&inside, start, slot, work).await?;
        self.contested_slot.fetch_max(slot + 1, Relaxed);
        Ok(())
    }

    async fn check(&self, api: &Api) -> Result<(), String> {
        let visitor = Visitor::patient(api);
        let mut slots = BTreeMap::<_, Vec<_>>::new();
        for record in self.history.records() {
            slots.entry(record.operation.slot).or_default().push(record);
        }
        for (slot, records) in slots {
            let holders = insist(|| self.claimants(&visitor, slot)).await?;
            let describe = |anomaly| format!("slot {slot} ({:?}) {anomaly}", Guard::of(slot));
            if holders.len() > 1 {
                return Err(describe(format!("is claimed more than once, by {holders:?}")));
            }
            let holder = holders.first().copied();
            for record in records.iter().filter(|record| record.is_done()) {
                if holder.is_none()
                    || record.operation.claimant.is_some_and(|own| Some(own) != holder)
                {
                    return Err(describe(format!("is held by {holder:?}, despite {record:?}")));
                }
            }
            let mut possible = records.iter().filter(|record| !record.is_refused());
            if holder.is_some() && !possible.any(|record| record.operation.claimant == holder) {
                return Err(describe(format!("is held by {holder:?}, who was refused")));
            }
        }
        Ok(())
    }
}
