//! A place as text. Clients store these, so they must keep their meaning.
//!
//! | Text | Means |
//! |---|---|
//! | `1766286000000000` | past every commit through this timestamp |
//! | `1766286000000000-AAACYQABAA` | inside the commit with this timestamp, at these bytes |

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use plait_cluster::Place;
use plait_core::{Error, Result, Timestamp};

pub(crate) fn text(place: &Place) -> String {
    match place.within() {
        [] => place.settled().to_string(),
        within => format!("{}-{}", place.committed(), BASE64_URL_SAFE_NO_PAD.encode(within)),
    }
}

pub fn parse(text: &str) -> Result<Place> {
    let place = match text.split_once('-') {
        None => text.parse().ok().map(Place::after),
        Some((committed, within)) => {
            let committed = committed.parse().ok().filter(|&committed| committed > Timestamp::ZERO);
            let within = BASE64_URL_SAFE_NO_PAD.decode(within).ok();
            // A place that follows an event ends with a zero, which shows most cuts and typos.
            let within = within.filter(|within| within.ends_with(&[0]));
            committed.zip(within).map(|(committed, within)| Place::new(committed, within))
        }
    };
    place.ok_or_else(|| {
        Error::bad_request(format!(
            "{text:.80?} is not a position in a feed: expected the id of an event, or a timestamp"
        ))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_text_is_fixed() {
        assert_eq!(text(&Place::after(Timestamp(7))), "7");
        assert_eq!(text(&Place::of(Timestamp(7), 3, b"\xFF").successor()), "7-AAP_AA");
        for wrong in ["", "-", "7-", "x", "7-AAP_", "0-AA", "-7", "7-AA==", "99999999999999999999"]
        {
            assert!(parse(wrong).is_err(), "{wrong}");
        }
    }

    proptest! {
        #[test]
        fn every_id_reads_back(committed in 1..u64::MAX, slot: u16, suffix: Vec<u8>) {
            let (committed, start) = (Timestamp(committed), Place::after(Timestamp(committed - 1)));
            for place in [Place::of(committed, slot, &suffix).successor(), start.successor(), start] {
                prop_assert_eq!(parse(&text(&place)).unwrap(), place);
            }
        }
    }
}
