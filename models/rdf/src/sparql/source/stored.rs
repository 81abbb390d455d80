//! Reads the matches of many probes together.
//!
//! Probes that bind the same positions are prefixes of one order, and go to each shard in one call.
//! Whichever way they are read, the transaction records their ranges, found or not.

use std::borrow::Cow;

use bytes::Bytes;
use plait_cluster::{Direction, Key, Partials, Range};
use plait_core::Result;
use tokio::sync::mpsc;

use super::pack::{self, Unpacker};
use super::{Found, Probe, Quad, Want};
use crate::layout::{GRAPH, Lookup, Order, Parts, SUBJECT};
use crate::sparql::HashMap;
use crate::sparql::meter::{self, Charge};
use crate::sparql::row::{Flow, Term};
use crate::{Dataset, term};

/// What one shard puts into one reply, when all matches are wanted and when few are.
const RECORDS_PER_REPLY: usize = 16_384;
const FEW_RECORDS_PER_REPLY: usize = 1024;
/// The shards work this far ahead of the query.
const PREFETCHED_REPLIES: usize = 4;
const HOMES_PER_READ: usize = 64;

/// Reads those of `probes` that `numbers` names.
pub(super) fn read(
    dataset: &Dataset,
    probes: &[&Probe],
    numbers: &[usize],
    want: Want,
    found: Found<'_>,
) -> Flow {
    let mut shapes: Vec<([bool; 4], &Order, Vec<usize>)> = Vec::new();
    for &number in numbers {
        let bound = probes[number].each_ref().map(Option::is_some);
        let order = Order::best(bound, probes[number][GRAPH].as_deref());
        match shapes.iter_mut().find(|shape| shape.0 == bound && shape.1.slot == order.slot) {
            Some((.., numbers)) => numbers.push(number),
            None => shapes.push((bound, order, vec![number])),
        }
    }
    for (bound, order, numbers) in shapes {
        match bound {
            [true, true, true, true] => read_points(dataset, probes, &numbers, found)?,
            _ => Reader::new(dataset, probes, order, bound).read(&numbers, want, found)?,
        }
    }
    Ok(())
}

fn key_parts(probe: &Probe) -> [Cow<'_, [u8]>; 4] {
    probe.each_ref().map(|term| term::key_part(term.as_deref().unwrap_or_default()))
}

/// Whole statements are found through Bloom filters.
fn read_points(dataset: &Dataset, probes: &[&Probe], numbers: &[usize], found: Found<'_>) -> Flow {
    let home = |&number: &usize| dataset.home(key_parts(probes[number]).each_ref().map(|p| &**p));
    let homes: Vec<Key> = numbers.iter().map(home).collect();
    let entries = meter::wait(dataset.transaction.multi_get(&homes))?;
    let exists: Vec<bool> = entries.into_iter().map(|entry| entry.is_some()).collect();
    for (&number, _) in numbers.iter().zip(exists).filter(|&(_, exists)| exists) {
        found(number, &probes[number].clone().map(|term| term.expect("all terms are bound")))?;
    }
    Ok(())
}

/// Turns the records of one order back into statements, and finds the probe of each.
struct Reader<'a> {
    dataset: &'a Dataset,
    probes: &'a [&'a Probe],
    order: &'static Order,
    bound: [bool; 4],
    /// The number of each probe, by the key parts that it binds.
    numbers: HashMap<Vec<u8>, usize>,
    identity: Vec<u8>,
    /// The statement that was found last and its probe, whose terms the next one mostly shares.
    last: Option<(usize, Quad)>,
    /// The probes and suffixes of records whose long terms only their homes have.
    incomplete: Vec<(usize, Vec<u8>)>,
}

impl<'a> Reader<'a> {
    fn new(
        dataset: &'a Dataset,
        probes: &'a [&'a Probe],
        order: &'static Order,
        bound: [bool; 4],
    ) -> Self {
        let (numbers, identity, incomplete) = Default::default();
        Self { dataset, probes, order, bound, numbers, identity, last: None, incomplete }
    }

    fn read(mut self, numbers: &[usize], want: Want, found: Found<'_>) -> Flow {
        let ranges = self.ranges(numbers);
        let leading = self.order.leading(self.bound);
        // Otherwise a range also holds records that match no probe.
        let is_exact = (0..GRAPH).all(|at| !self.bound[at] || leading.contains(&at));
        let transaction = &self.dataset.transaction;
        match (&ranges[..], want) {
            ([_, _, ..], Want::Any) if is_exact => {
                for mut scan in meter::wait(transaction.scan_many(&ranges, 1))? {
                    if let Some(entry) = meter::wait(scan.next())? {
                        self.accept(entry.key.suffix(), &entry.value, found)?;
                    }
                }
            }
            // A scan starts with small pages, and records only as much as it has passed.
            ([range], _) if self.bound[SUBJECT] || !matches!(want, Want::All(_)) => {
                let mut scan = transaction.scan(range.clone(), Direction::Forward);
                while let Some(entry) = meter::wait(scan.next())? {
                    self.accept(entry.key.suffix(), &entry.value, found)?;
                    if want == Want::Any && is_exact {
                        break;
                    }
                }
            }
            _ => self.fold(&ranges, want, found)?,
        }
        self.complete(found)
    }

    fn ranges(&mut self, numbers: &[usize]) -> Vec<Range> {
        let (space, leading) = (self.dataset.space(self.order), self.order.leading(self.bound));
        self.numbers.reserve(numbers.len());
        let mut prefixes = Vec::with_capacity(numbers.len());
        for &number in numbers {
            let parts = key_parts(self.probes[number]);
            self.numbers.insert(parts.concat(), number);
            let mut prefix = Vec::with_capacity(parts.iter().map(|part| part.len()).sum());
            leading.iter().for_each(|&position| prefix.extend_from_slice(&parts[position]));
            let partition = self.order.partitioned_by;
            let range = match self.bound[partition] {
                true => space.partition(&parts[partition]),
                false => space.all(),
            };
            prefixes.push((prefix, range));
        }
        // In the order of the disk, neighbours share its blocks.
        prefixes.sort_unstable_by(|left, right| left.0.cmp(&right.0));
        prefixes.dedup();
        prefixes.into_iter().map(|(prefix, range)| range.prefix(&prefix)).collect()
    }

    fn fold(&mut self, ranges: &[Range], want: Want, found: Found<'_>) -> Flow {
        let max_records = match want {
            Want::All(_) => RECORDS_PER_REPLY,
            _ => FEW_RECORDS_PER_REPLY.max(4 * ranges.len()),
        };
        let program = pack::program(max_records as u32);
        let mut replies = prefetch(self.dataset.transaction.fold(ranges, &program)?);
        while let Some(reply) = meter::wait(async { replies.recv().await.unwrap_or(Err(lost())) })?
        {
            let mut charge = Charge::default();
            charge.add(reply.len())?;
            let mut records = Unpacker::new(&reply);
            while let Some((suffix, value)) = records.read()? {
                self.accept(suffix, value, found)?;
            }
        }
        Ok(())
    }

    fn accept(&mut self, suffix: &[u8], value: &[u8], found: Found<'_>) -> Flow {
        meter::step()?;
        let parts = self.order.split(suffix)?;
        let Some(number) = self.probe_of(parts) else { return Ok(()) };
        let probe = self.probes[number];
        if (0..4).any(|at| probe[at].is_none() && term::is_digest(parts[at])) {
            if !value.is_empty() {
                return found(number, &with_long_terms(probe, parts, value)?);
            }
            self.incomplete.push((number, suffix.to_vec()));
            let is_due = self.incomplete.len() >= HOMES_PER_READ;
            return if is_due { self.complete(found) } else { Ok(()) };
        }
        let quad = std::array::from_fn(|at| match (&probe[at], &self.last) {
            (Some(term), _) => term.clone(),
            (None, Some((_, last))) if *last[at] == *parts[at] => last[at].clone(),
            (None, _) => Term::new(parts[at]),
        });
        found(number, &self.last.insert((number, quad)).1)
    }

    fn probe_of(&mut self, parts: Parts<'_>) -> Option<usize> {
        let bound = (0..4).filter(|&at| self.bound[at]);
        if let Some((number, last)) = &self.last
            && bound.clone().all(|at| *last[at] == *parts[at])
        {
            return Some(*number);
        }
        self.identity.clear();
        bound.for_each(|at| self.identity.extend_from_slice(parts[at]));
        self.numbers.get(&self.identity).copied()
    }

    fn complete(&mut self, found: Found<'_>) -> Flow {
        let incomplete = std::mem::take(&mut self.incomplete);
        if incomplete.is_empty() {
            return Ok(());
        }
        let parts = incomplete.iter().map(|(_, suffix)| self.order.split(suffix));
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let homes: Vec<Key> = parts.iter().map(|&parts| self.dataset.home(parts)).collect();
        let homes = meter::wait(self.dataset.transaction.multi_get(&homes))?;
        for ((&(number, _), parts), home) in incomplete.iter().zip(parts).zip(homes) {
            let value = home.ok_or_else(term::malformed)?.value;
            found(number, &with_long_terms(self.probes[number], parts, &value)?)?;
        }
        Ok(())
    }
}

fn with_long_terms(probe: &Probe, parts: Parts<'_>, value: &[u8]) -> Result<Quad> {
    let quad = Lookup::new(probe.each_ref().map(Option::as_deref)).quad(parts, value)?;
    Ok(quad.ok_or_else(term::malformed)?.0.map(|term| Term::new(&term)))
}

/// The replies up to `None` or an error. Dropping the receiver ends the reading.
fn prefetch(mut partials: Partials) -> mpsc::Receiver<Result<Option<Bytes>>> {
    let (sender, receiver) = mpsc::channel(PREFETCHED_REPLIES);
    tokio::spawn(async move {
        loop {
            let reply = tokio::select! {
                biased;
                () = sender.closed() => return,
                reply = partials.next() => reply,
            };
            let is_last = !matches!(reply, Ok(Some(_)));
            if sender.send(reply).await.is_err() || is_last {
                return;
            }
        }
    });
    receiver
}

fn lost() -> plait_core::Error {
    plait_core::Error::unavailable("the node stopped reading")
}
