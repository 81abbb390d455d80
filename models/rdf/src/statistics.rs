//! Samples of a dataset, from which the planner estimates how many statements match a pattern.
//! This is part of the disk format.
//!
//! Counters would be keys that every writer meets on, and would have to know whether an inserted
//! statement is new. A *sample* needs neither. It ranks statements by a hash, and holds a key for
//! each whose rank lies in the lowest 32nd. The key follows from the statement alone and is written
//! and deleted with it, so a sample is exact in every snapshot, and two writers share a key only if
//! they share a statement.
//!
//! | One sample for each | Ranked by | Tells |
//! |---|---|---|
//! | predicate | statement | how many statements have the predicate |
//! | predicate | subject | how many of those a subject has |
//! | predicate | object | how many of those an object has |
//! | predicate and object | statement | how many subjects have them |
//!
//! A key is three big-endian hashes: the sample's, the rank, and the statement's. So the first keys
//! of a sample are its lowest ranks, and a few of them estimate a set of any size: if the 48th lies
//! at a thousandth of all ranks, there are about 48,000. The named graphs are sampled together.

use plait_cluster::{Key, Space};
use plait_core::Result;
use xxhash_rust::xxh3::xxh3_64;

use crate::layout::{GRAPH, Parts};
use crate::{Dataset, term};

const SAMPLED_ONE_IN: u64 = 32;
const KEYS_PER_ESTIMATE: usize = 48;
/// What a set is taken for if its sample is empty.
const UNSAMPLED_SIZE: f64 = 8.0;

/// Names one sample.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Sample(u64);

impl Sample {
    /// By statement, by subject and by object. The predicate is an encoded term.
    pub fn of_predicate(predicate: &[u8], is_named: bool) -> [Self; 3] {
        let predicate = xxh3_64(&term::key_part(predicate));
        [0, 1, 2].map(|kind| Self(combine([kind, is_named.into(), predicate, 0])))
    }

    pub fn of_pair(predicate: &[u8], object: &[u8], is_named: bool) -> Self {
        let [predicate, object] = [predicate, object].map(|term| xxh3_64(&term::key_part(term)));
        Self(combine([3, is_named.into(), predicate, object]))
    }
}

fn combine(hashes: [u64; 4]) -> u64 {
    xxh3_64(hashes.map(u64::to_be_bytes).as_flattened())
}

/// The keys of the samples that hold this statement; for most statements, none.
pub(crate) fn sample_keys(space: Space, key_parts: Parts<'_>) -> impl Iterator<Item = Key> + use<> {
    let hashes @ [subject, predicate, object, _] = key_parts.map(xxh3_64);
    let (statement, is_named) = (combine(hashes), u64::from(!key_parts[GRAPH].is_empty()));
    let ranked = [
        (0, 0, statement),
        (1, 0, combine([subject, predicate, 0, 0])),
        (2, 0, combine([0, predicate, object, 0])),
        (3, object, statement),
    ];
    let sampled = ranked.into_iter().filter(|&(.., rank)| rank <= u64::MAX / SAMPLED_ONE_IN);
    sampled.map(move |(kind, object, rank)| {
        let sample = combine([kind, is_named, predicate, object]);
        let suffix = [sample, rank, statement].map(u64::to_be_bytes);
        space.key(&suffix[0], suffix.as_flattened())
    })
}

/// What the lowest ranks of one sample say.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    keys: usize,
    distinct_ranks: usize,
    /// The share of all ranks that they cover.
    share: f64,
}

impl Summary {
    fn of(ranks: &[u64]) -> Self {
        let share = match ranks.get(KEYS_PER_ESTIMATE - 1) {
            Some(&last) => (last as f64 + 1.0) / u64::MAX as f64,
            None => 1.0 / SAMPLED_ONE_IN as f64,
        };
        Self { keys: ranks.len(), distinct_ranks: ranks.chunk_by(u64::eq).count(), share }
    }

    /// How many statements, subjects or objects there are, by what the sample ranks.
    pub fn size(self) -> f64 {
        (self.distinct_ranks as f64 / self.share).max(UNSAMPLED_SIZE)
    }

    /// The same, but `guess` if that is likelier for a set that is too small to be sampled.
    pub fn size_or(self, guess: f64) -> f64 {
        if self.keys == 0 { guess.min(UNSAMPLED_SIZE) } else { self.size() }
    }

    /// How many of all the `statements` one subject or object has.
    pub fn statements_for_each(self, statements: f64) -> f64 {
        match self.distinct_ranks {
            ..3 => (statements / self.size()).max(1.0),
            distinct => self.keys as f64 / distinct as f64,
        }
    }
}

/// One call to each shard. The reads are not validated, so they make nobody conflict.
pub(crate) async fn summarize(dataset: &Dataset, samples: &[Sample]) -> Result<Vec<Summary>> {
    let (space, transaction) = (dataset.samples(), dataset.transaction.advisory());
    let names = samples.iter().map(|sample| sample.0.to_be_bytes());
    let ranges: Vec<_> = names.map(|name| space.partition(&name).prefix(&name)).collect();
    let mut summaries = Vec::with_capacity(samples.len());
    for mut scan in transaction.scan_many(&ranges, KEYS_PER_ESTIMATE).await? {
        let mut ranks = Vec::new();
        while ranks.len() < KEYS_PER_ESTIMATE
            && let Some(entry) = scan.next().await?
        {
            let rank = entry.key.suffix().as_chunks().0.get(1).ok_or_else(term::malformed)?;
            ranks.push(u64::from_be_bytes(*rank));
        }
        summaries.push(Summary::of(&ranks));
    }
    Ok(summaries)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const PREDICATE: &[u8] = b"\x10urn:p\xFF";

    fn node(number: usize) -> Vec<u8> {
        [b"\x10urn:", number.to_string().as_bytes(), b"\xFF"].concat()
    }

    fn suffixes(subject: usize, object: usize) -> Vec<[u64; 3]> {
        let keys = sample_keys(Space::REPLIES, [&node(subject), PREDICATE, &node(object), &[]]);
        let number = |key: &Key, at: usize| u64::from_be_bytes(key.suffix().as_chunks().0[at]);
        keys.map(|key| [0, 1, 2].map(|at| number(&key, at))).collect()
    }

    #[test]
    fn the_disk_format_is_fixed() {
        let statement = 0x0612_5fdd_5007_713c;
        for (number, expected) in [
            (6, vec![]),
            (7, vec![[0xd2d3_1cc6_341f_b7e8, 0x0320_5d3b_612d_d1b9, 0x61fa_b7c0_dd66_aa3d]]),
            (
                8,
                [0xf391_880c_f17b_2a77, 0x537e_e8cb_753c_1094]
                    .map(|name| [name, statement, statement])
                    .into(),
            ),
            (40, vec![[0xc169_c727_2ada_d54b, 0x02a9_9d9e_2e60_eb66, 0xc3d6_fb27_b7da_5848]]),
        ] {
            assert_eq!(suffixes(number, number), expected);
        }
    }

    #[test]
    fn estimates_lie_within_a_factor_of_two() {
        // 20,000 subjects with 3 objects each, of 10,000; a further object is shared by 5,000.
        let spread = (0..60_000).map(|number| (number / 3, number % 10_000));
        let statements = spread.chain((0..5_000).map(|number| (number, 77_777)));
        let keys: BTreeSet<_> = statements.flat_map(|(from, to)| suffixes(from, to)).collect();
        let summary = |Sample(name)| {
            let lowest = keys.range([name, 0, 0]..=[name, u64::MAX, u64::MAX]);
            Summary::of(&Vec::from_iter(lowest.take(KEYS_PER_ESTIMATE).map(|key| key[1])))
        };
        let [all, by_subject, by_object] = Sample::of_predicate(PREDICATE, false).map(summary);
        for (estimate, truth) in [
            (all.size(), 65_000.0),
            (by_subject.statements_for_each(all.size()), 3.25),
            (by_object.statements_for_each(all.size()), 6.5),
            (summary(Sample::of_pair(PREDICATE, &node(77_777), false)).size(), 5_000.0),
        ] {
            assert!((0.5..2.0).contains(&(estimate / truth)), "{estimate} for {truth}");
        }
        assert_eq!(summary(Sample::of_predicate(PREDICATE, true)[0]).size(), UNSAMPLED_SIZE);
    }
}
