//! Which record an operation touches.

use std::collections::BTreeSet;

use fastrand::Rng;
use parking_lot::Mutex;

/// YCSB's skew.
const THETA: f64 = 0.99;

/// Ranks from 0, the most popular, by the method of Gray and others in "Quickly Generating
/// Billion-Record Synthetic Databases".
pub struct Zipfian {
    count: u64,
    zeta: f64,
    eta: f64,
}

impl Zipfian {
    pub fn new(count: u64) -> Self {
        let zeta = |count: u64| (1..=count).map(|rank| (rank as f64).powf(-THETA)).sum::<f64>();
        let (first_two, zeta) = (zeta(2), zeta(count));
        let eta = (1.0 - (2.0 / count as f64).powf(1.0 - THETA)) / (1.0 - first_two / zeta);
        Self { count, zeta, eta }
    }

    pub fn rank(&self, random: &mut Rng) -> u64 {
        let uniform = random.f64();
        match uniform * self.zeta {
            ..1.0 => 0,
            weight if weight < 1.0 + 0.5_f64.powf(THETA) => 1,
            _ => {
                let share = (self.eta * (uniform - 1.0) + 1.0).powf(1.0 / (1.0 - THETA));
                ((self.count as f64 * share) as u64).min(self.count - 1)
            }
        }
    }
}

/// Scatters record numbers over the key space, so that popular and new records are not neighbours.
pub fn key(number: u64) -> String {
    // Multiplying by an odd number never maps two numbers to one.
    format!("user{:016x}", number.wrapping_mul(0x9E37_79B9_7F4A_7C15))
}

/// Hands out the numbers of new records, and knows up to where all of them exist.
pub struct Insertions(Mutex<(u64, BTreeSet<u64>)>);

impl Insertions {
    pub fn new(existing: u64) -> Self {
        Self(Mutex::new((existing, BTreeSet::new())))
    }

    pub fn begin(&self) -> u64 {
        let (next, pending) = &mut *self.0.lock();
        pending.insert(*next);
        *next += 1;
        *next - 1
    }

    pub fn acknowledge(&self, number: u64) {
        self.0.lock().1.remove(&number);
    }

    pub fn newest(&self) -> u64 {
        let (next, pending) = &*self.0.lock();
        pending.first().unwrap_or(next) - 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_follow_the_power_law() {
        let (zipfian, mut random) = (Zipfian::new(1000), Rng::with_seed(7420));
        let mut hits = [0.0; 1000];
        (0..100_000).for_each(|_| hits[zipfian.rank(&mut random) as usize] += 1e-5);
        for top in [1, 2, 10, 100] {
            let exact: f64 = (1..=top).map(|rank| (rank as f64).powf(-THETA) / zipfian.zeta).sum();
            assert!((hits[..top].iter().sum::<f64>() - exact).abs() < 0.025, "the top {top}");
        }
        assert!((0..100).all(|_| Zipfian::new(2).rank(&mut random) < 2));
    }

    #[test]
    fn only_acknowledged_records_are_read() {
        let insertions = Insertions::new(10);
        let (first, second) = (insertions.begin(), insertions.begin());
        insertions.acknowledge(second);
        assert_eq!(insertions.newest(), 9);
        insertions.acknowledge(first);
        assert_eq!(insertions.newest(), 11);
    }
}
