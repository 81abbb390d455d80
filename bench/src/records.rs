//! The data that requests work on, and which record each one touches.

use anyhow::{Result, ensure};
use fastrand::Rng;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub const FIELDS_PER_RECORD: usize = 10;
const FIELD_BYTES: usize = 88;
pub const OPENING_BALANCE: i64 = 1000;
/// YCSB's skew.
const ZIPF_EXPONENT: f64 = 0.99;

pub type Json = Box<RawValue>;

/// A document of 1 KB. It names itself, so that a read can be checked.
#[derive(Debug, Serialize, Deserialize)]
pub struct Record {
    pub number: u32,
    pub balance: i64,
    pub fields: [String; FIELDS_PER_RECORD],
}

impl Record {
    pub fn new(number: u32, balance: i64, random: &mut Rng) -> Self {
        Self { number, balance, fields: std::array::from_fn(|_| field(random)) }
    }

    pub fn opening(number: u32) -> Self {
        Self::new(number, OPENING_BALANCE, &mut Rng::with_seed(number.into()))
    }

    pub fn decode(number: u32, json: &str) -> Result<Self> {
        let record: Self = serde_json::from_str(json)?;
        ensure!(record.number == number, "record {} came for {number}", record.number);
        ensure!(record.fields.iter().all(|field| field.len() == FIELD_BYTES), "{number} is cut");
        Ok(record)
    }

    pub fn encode(&self) -> Json {
        serde_json::value::to_raw_value(self).expect("a record is plain JSON")
    }
}

/// Letters at random, which compress about as badly for everyone.
pub fn field(random: &mut Rng) -> String {
    let mut bytes = vec![0; FIELD_BYTES];
    random.fill(&mut bytes);
    bytes.iter_mut().for_each(|byte| *byte = b'a' + *byte % 26);
    String::from_utf8(bytes).expect("letters")
}

/// Popular records are not neighbours: multiplying by an odd number never maps two numbers to one.
pub fn key(number: u32) -> String {
    format!("user{:08x}", number.wrapping_mul(0x9E37_79B9))
}

/// For each record, the summed weight of it and all that are more popular.
pub struct Popularity(Vec<f64>);

impl Popularity {
    pub fn new(records: u32) -> Self {
        let sums = (1..=records).scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-ZIPF_EXPONENT);
            Some(*sum)
        });
        Self(sums.collect())
    }

    pub fn pick(&self, random: &mut Rng) -> u32 {
        let point = random.f64() * self.0[self.0.len() - 1];
        self.0.partition_point(|&sum| sum < point) as u32
    }
}
