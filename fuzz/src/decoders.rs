//! Bytes that Plait wrote itself. Checksums guard them, but a wrong one must still be an error.

use plait_backup::{Framer, Verifier};
use plait_core::{Result, ordered};
use plait_document::Document;
use plait_property::stored::Decoder;
use plait_query::{Context, Expression, Filter, Projection, Sort};

use crate::{deadline, limits};

/// The section that starts a backup, with the latest snapshot that fits in two bytes.
const START: &[u8] = b"\0\xff\x7f";

/// As a whole file, and as a section behind a sound start and sound checksums.
pub fn backup(input: &[u8]) -> Result<()> {
    let _ = Verifier::default().push(input);
    let (mut framer, mut verifier) = (Framer::default(), Verifier::default());
    verifier.push(&framer.frame(START)?).expect("the start is sound");
    verifier.push(&framer.frame(input)?)?;
    verifier.finish().map(drop)
}

/// Records on disk, and the parts of a query that travel to the shards.
pub fn stored(input: &[u8]) -> Result<()> {
    let context = &Context::new(&limits(), deadline());
    let _ = Context::from_bytes(input, &limits(), deadline());
    let _ = Expression::from_bytes(input, context);
    let _ = Filter::from_bytes(input, context);
    let _ = Projection::from_bytes(input, context);
    let _ = Sort::from_bytes(input, context);
    let _ = Decoder::default().node(input, None);
    let _ = Decoder::default().properties(input, Some(&["a".into()]));

    let mut rest = input;
    if let Ok(part) = ordered::take(&mut rest) {
        let mut again = Vec::new();
        ordered::push(&mut again, &part);
        assert_eq!([&again, rest].concat(), input);
    }
    let document = Document::from_stored(input.to_vec().into())?;
    let wanted = Expression::from_bytes(br#""$a""#, context).expect("it is a path");
    let _ = document.select(wanted.fields());
    document.parse().map(drop)
}
