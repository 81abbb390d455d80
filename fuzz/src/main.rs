//! One program for all targets, so that it is linked once. `PLAIT_FUZZ_TARGET` picks one.
//!
//! A target may refuse any input. It fails if it panics, hangs or runs out of memory, or if what it
//! accepted does not come back the same.

#![no_main]

mod decoders;
mod files;
mod languages;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use plait_core::{Limits, Result};

type Target = fn(&[u8]) -> Result<()>;

const TARGETS: [(&str, Target); 8] = [
    ("backup", decoders::backup),
    ("cypher", languages::cypher),
    ("json", languages::json),
    ("query", languages::query),
    ("rdf", files::rdf),
    ("records", files::records),
    ("sparql", languages::sparql),
    ("stored", decoders::stored),
];

static CHOSEN: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("PLAIT_FUZZ_TARGET").unwrap_or_default();
    let target = TARGETS.iter().find(|(known, _)| *known == name);
    target.expect("PLAIT_FUZZ_TARGET names a target").1
});

/// Small, so that short inputs reach them and no input is slow by right.
fn limits() -> Limits {
    Limits { max_value_bytes: 64 << 10, max_query_memory_bytes: 4 << 20, ..Limits::default() }
}

fn deadline() -> Instant {
    Instant::now() + Duration::from_millis(200)
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| drop(CHOSEN(input)));
