use plait_core::{Error, ErrorKind, Result};
use proptest::prelude::*;

use crate::{Scratch, Sorter, SpoolReader, Spooler};

type Pair = (Vec<u8>, Vec<u8>);

fn scratch_with(claim: fn(&(), usize) -> Result<()>, deadline: fn(&()) -> Result<()>) -> Scratch {
    Scratch::new((), |()| Ok(tempfile::tempfile().unwrap()), claim, deadline)
}

fn scratch() -> Scratch {
    scratch_with(|(), _| Ok(()), |()| Ok(()))
}

fn sort(scratch: Scratch, memory_bytes: usize, pairs: &[Pair]) -> Result<Vec<Pair>> {
    let mut sorter = Sorter::new(scratch, memory_bytes);
    pairs.iter().try_for_each(|(key, value)| sorter.push(key, value))?;
    let (mut sorted, mut pairs) = (sorter.finish()?, Vec::new());
    while let Some(record) = sorted.read()? {
        pairs.push((record.key.to_vec(), record.value.to_vec()));
    }
    Ok(pairs)
}

fn rest_of(mut reader: SpoolReader) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| reader.read().unwrap().map(<[u8]>::to_vec)).collect()
}

/// Keys that often tie, also past the prefix that a slot holds.
fn keys() -> impl Strategy<Value = Vec<u8>> {
    let tail = prop::collection::vec(prop::sample::select(vec![0, 1, 0xFF]), 0..3);
    (prop::sample::select(vec![0, 15, 16]), tail)
        .prop_map(|(zeros, tail)| [vec![0; zeros], tail].concat())
}

/// Some are longer than a block.
fn values() -> impl Strategy<Value = Vec<u8>> {
    (any::<u8>(), prop_oneof![9 => 0..20usize, 1 => 0..3000usize])
        .prop_map(|(byte, length)| vec![byte; length])
}

fn allowances() -> impl Strategy<Value = usize> {
    prop_oneof![0..400usize, 0..20_000usize, Just(1 << 30)]
}

proptest! {
    #[test]
    fn a_sort_is_stable_in_any_memory(
        pairs in prop::collection::vec((keys(), values()), 0..80),
        memory_bytes in allowances(),
    ) {
        let mut expected = pairs.clone();
        expected.sort_by(|left, right| left.0.cmp(&right.0));
        prop_assert_eq!(sort(scratch(), memory_bytes, &pairs).unwrap(), expected);
    }

    #[test]
    fn a_spool_reads_back_from_any_offset(
        records in prop::collection::vec(values(), 0..40),
        memory_bytes in allowances(),
        stop: prop::sample::Index,
    ) {
        let mut spooler = Spooler::new(scratch(), memory_bytes);
        records.iter().for_each(|record| spooler.push(record).unwrap());
        let (end, spool) = (spooler.offset(), spooler.finish().unwrap());
        prop_assert_eq!(end, spool.size_bytes());
        prop_assert_eq!(&rest_of(spool.reader()), &records);

        let (mut reader, stop) = (spool.reader(), stop.index(records.len() + 1));
        (0..stop).for_each(|_| assert!(reader.read().unwrap().is_some()));
        prop_assert_eq!(rest_of(spool.reader_at(reader.offset())), &records[stop..]);
    }
}

#[test]
fn only_what_outgrows_its_memory_touches_the_disk() {
    let pairs = vec![(vec![1; 10], vec![2; 90]); 100];
    for (memory_bytes, spills) in [(100_000, false), (10_000, true)] {
        let scratch = scratch();
        assert_eq!(sort(scratch.clone(), memory_bytes, &pairs).unwrap(), pairs);
        assert_eq!(scratch.written_bytes() > 0, spills);
    }
}

#[test]
fn a_full_disk_or_the_deadline_stops_a_sort() {
    let pairs = vec![(vec![1], vec![2; 100]); 10];
    let full = scratch_with(|(), _| Err(Error::unavailable("full")), |()| Ok(()));
    assert_eq!(sort(full, 300, &pairs).unwrap_err().kind, ErrorKind::Unavailable);
    let late = scratch_with(|(), _| Ok(()), |()| Err(Error::limit_exceeded("late")));
    assert_eq!(sort(late, 300, &pairs).unwrap_err().kind, ErrorKind::LimitExceeded);
}
