//! What one replica remembers of the pulses that it has sent and heard.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::NodeId;

/// For this long after a sign of life, a primary counts on a follower, and that follower helps
/// nobody to replace it.
pub const LEASE: Duration = Duration::from_millis(400);
/// A follower campaigns this long after the last beat. The spread keeps two from doing so at once.
const ELECTION_TIMEOUT_MS: Range<u64> = 600..750;
/// A group comes to rest this long after its last proposal.
const BUSY_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Vitals {
    /// When the last beat came, and when to campaign if no other does.
    beat: Option<(Instant, Instant)>,
    /// For each follower, the term of the latest beat that it has echoed, and when that was sent.
    echoes: BTreeMap<NodeId, (u64, Instant)>,
    /// The last term in which this replica began to hand over. It never leads in that term again.
    yielded_term: Option<u64>,
    proposed: Option<Instant>,
    is_stirred: bool,
}

impl Vitals {
    pub fn note_beat(&mut self, now: Instant) {
        self.beat = Some((now, now + Duration::from_millis(fastrand::u64(ELECTION_TIMEOUT_MS))));
    }

    pub fn has_fresh_beat(&self, now: Instant) -> bool {
        self.beat.is_some_and(|(heard, _)| now < heard + LEASE)
    }

    pub fn election_timeout(&self) -> Option<Instant> {
        self.beat.map(|(_, timeout)| timeout)
    }

    /// Echoes can overtake each other.
    pub fn note_echo(&mut self, follower: NodeId, term: u64, sent: Instant) {
        let latest = self.echoes.entry(follower).or_insert((term, sent));
        *latest = (term, sent).max(*latest);
    }

    pub fn hears(&self, follower: NodeId, term: u64, now: Instant) -> bool {
        self.echoes.get(&follower).is_some_and(|&(of, sent)| of == term && now < sent + LEASE)
    }

    pub fn note_yield(&mut self, term: u64) {
        self.yielded_term = self.yielded_term.max(Some(term));
    }

    pub fn has_yielded(&self, term: u64) -> bool {
        self.yielded_term >= Some(term)
    }

    pub fn note_proposal(&mut self, now: Instant) {
        self.proposed = Some(now);
    }

    /// Asks for one heartbeat of the library's.
    pub fn stir(&mut self) {
        self.is_stirred = true;
    }

    /// Without a quorum, only a follower's answer is a reason: it may know of a later term.
    pub fn take_unrest(&mut self, now: Instant, is_backed: bool) -> bool {
        let is_busy = self.proposed.is_some_and(|at| now < at + BUSY_FOR);
        std::mem::take(&mut self.is_stirred) || is_busy && is_backed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_echo_counts_in_whatever_order_they_come() {
        let (start, follower) = (Instant::now(), NodeId(2));
        let at = |ms| start + Duration::from_millis(ms);
        let mut random = fastrand::Rng::with_seed(7420);
        for _ in 0..100 {
            let mut echoes = [(3, 0), (3, 100), (4, 200), (4, 300)];
            random.shuffle(&mut echoes);
            let mut vitals = Vitals::default();
            echoes.iter().for_each(|&(term, sent)| vitals.note_echo(follower, term, at(sent)));
            assert!(vitals.hears(follower, 4, at(699)));
            assert!(!vitals.hears(follower, 4, at(700)));
            assert!(!vitals.hears(follower, 3, at(300)));
            assert!(!vitals.hears(follower, 5, at(300)));
        }
    }

    #[test]
    fn a_follower_campaigns_only_after_the_others_have_stopped_refusing() {
        let (mut vitals, now) = (Vitals::default(), Instant::now());
        for _ in 0..100 {
            vitals.note_beat(now);
            let timeout = vitals.election_timeout().expect("there was a beat");
            // Another follower may have heard one more pulse.
            assert!(!vitals.has_fresh_beat(timeout - Duration::from_millis(100)));
        }
    }

    #[test]
    fn a_group_comes_to_rest() {
        let (mut vitals, now) = (Vitals::default(), Instant::now());
        vitals.note_proposal(now);
        assert!(vitals.take_unrest(now + BUSY_FOR / 2, true));
        assert!(!vitals.take_unrest(now + BUSY_FOR / 2, false));
        assert!(!vitals.take_unrest(now + BUSY_FOR, true));
        vitals.stir();
        assert!(vitals.take_unrest(now + BUSY_FOR, false));
        assert!(!vitals.take_unrest(now + BUSY_FOR, true));
    }
}
