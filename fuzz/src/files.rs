//! The files that are imported. Their format and encoding are taken from their content.

use plait_core::Result;
use plait_graph::file::Defaults;
use plait_input::{JsonDialect, ReadOptions, Records};
use plait_rdf::EncodedQuad;
use plait_rdf::syntax::{Format, Reader, Writer};

use crate::limits;

/// CSV and JSON, as each model reads them.
pub fn records(input: &[u8]) -> Result<()> {
    let (options, limits) = (ReadOptions::default(), &limits());
    let _ = plait_table::read_file(input, options.clone(), None, limits, |_, _| Ok(()));
    let _ =
        plait_graph::file::read(input, &options, &Defaults::default(), limits, |_, _, _| Ok(()));
    let typed = ReadOptions { types: Some("auto".parse().expect("it is known")), ..options };
    let mut records = Records::open(input, &typed, JsonDialect::EXTENDED, limits)?;
    records.try_for_each(|record| record.map(drop))
}

pub fn rdf(input: &[u8]) -> Result<()> {
    let mut writers = Format::FOR_GRAPHS.map(Writer::new);
    for encoded in Reader::new(input, Default::default(), limits())? {
        let encoded = encoded?;
        let quad = encoded.decode().expect("it decodes what it encoded");
        assert!(EncodedQuad::new(quad.as_ref(), &limits())? == encoded, "{quad} has changed");
        writers.iter_mut().for_each(|writer| drop(writer.write(quad.as_ref())));
    }
    Ok(())
}
