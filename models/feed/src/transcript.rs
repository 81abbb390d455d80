//! The text of a stream: each event with its id, and the last of each transaction marked.
//!
//! ```text
//! id: 9                 where the stream starts
//!
//! id: 12-AAACYQABAA     inside the transaction that committed at 12
//! data: {"timestamp":12,...,"last":false}
//!
//! id: 12                past it
//! data: {"timestamp":12,...,"last":true}
//!
//! id: 20                nothing has happened through 20
//! ```
//!
//! An event is held back until it is known whether its transaction has another.

use plait_cluster::Place;
use plait_core::Error;

use crate::event::{Event, quoted};
use crate::position;

/// A comment, which clients ignore.
pub(crate) const KEEP_ALIVE: &[u8] = b": keep-alive\n\n";

pub(crate) struct Transcript {
    pub text: Vec<u8>,
    /// The last id that was written.
    told: Place,
    held: Option<Event>,
}

impl Transcript {
    pub fn new(start: Place) -> Self {
        let text = format!("id: {}\n\n", position::text(&start)).into_bytes();
        Self { text, told: start, held: None }
    }

    pub fn push(&mut self, event: Event) {
        let committed = event.place.committed();
        if let Some(held) = self.held.replace(event) {
            self.write(&held, held.place.committed() < committed);
        }
    }

    /// Says that every event of the commits before `place` has been pushed.
    pub fn reach(&mut self, place: &Place) {
        if let Some(held) = self.held.take_if(|held| held.place.committed() < place.committed()) {
            self.write(&held, true);
        }
    }

    /// After [`Self::reach`], writes an id without an event, if the client is not that far yet.
    pub fn tell_progress(&mut self, reached: &Place) {
        let settled = Place::after(reached.settled());
        if settled > self.told {
            self.write_id(settled);
            self.text.push(b'\n');
        }
    }

    /// An event that is held is not written: the client gets it when it resumes.
    pub fn fail(&mut self, error: &Error) {
        let code = format!("event: error\ndata: {{\"code\":\"{}\",\"detail\":", error.kind.code());
        self.text.extend([code.as_bytes(), &quoted(&error.detail), b"}\n\n"].concat());
    }

    fn write(&mut self, event: &Event, is_last: bool) {
        let place = &event.place;
        self.write_id(if is_last { Place::after(place.committed()) } else { place.successor() });
        self.text.extend_from_slice(b"data: ");
        event.write_json(is_last, &mut self.text);
        self.text.extend_from_slice(b"\n\n");
    }

    fn write_id(&mut self, place: Place) {
        self.text.extend(format!("id: {}\n", position::text(&place)).as_bytes());
        self.told = place;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use plait_core::Timestamp;
    use proptest::prelude::*;

    use super::*;

    fn place((committed, key): (u64, u8)) -> Place {
        Place::of(Timestamp(committed), 0, &[key])
    }

    proptest! {
        /// Each write is a commit and a key, whether it passes the filter, and whether a page ends
        /// before it.
        #[test]
        fn every_id_divides_the_events_into_those_sent_and_those_to_come(
            writes in prop::collection::btree_map((1..6u64, 0..4u8), any::<[bool; 2]>(), 0..16),
        ) {
            let mut transcript = Transcript::new(Place::after(Timestamp::ZERO));
            let mut to_come = BTreeSet::new();
            for (&write, &[passes, ends_page]) in &writes {
                if ends_page {
                    transcript.reach(&place(write));
                    transcript.tell_progress(&place(write));
                }
                if passes {
                    transcript.push(Event::record(place(write), write.1.to_string().into(), None, None));
                    to_come.insert(write);
                }
            }
            transcript.reach(&Place::after(Timestamp(9)));

            let mut last_sent = None;
            for block in str::from_utf8(&transcript.text).unwrap().split_terminator("\n\n") {
                let (id, data) = block.split_once('\n').unwrap_or((block, ""));
                if !data.is_empty() {
                    let (committed, key) = to_come.pop_first().unwrap();
                    let is_last = to_come.first().is_none_or(|next| next.0 > committed);
                    let start = format!("data: {{\"timestamp\":{committed},\"key\":{key},");
                    let end = format!("\"last\":{is_last}}}");
                    prop_assert!(data.starts_with(&start) && data.ends_with(&end), "{}", data);
                    last_sent = Some(place((committed, key)));
                }
                let id = position::parse(id.strip_prefix("id: ").unwrap()).unwrap();
                prop_assert!(last_sent.as_ref().is_none_or(|sent| *sent < id));
                prop_assert!(to_come.first().is_none_or(|&next| place(next) >= id));
            }
            prop_assert!(to_come.is_empty());
        }
    }
}
