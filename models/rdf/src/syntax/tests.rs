use oxrdf::graph::CanonicalizationAlgorithm;
use oxrdf::{GraphName, NamedNode, Quad};
use plait_core::{Error, ErrorKind, Limits, Result};
use proptest::prelude::*;

use super::*;
use crate::term::tests::{any_term, iri};

const RDF_XML: &str =
    r#"<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns="urn:e:">"#;

fn read_with(text: impl AsRef<[u8]>, limits: Limits) -> Result<Vec<Quad>> {
    Reader::new(text.as_ref(), ReadOptions::default(), limits)?.map(|quad| quad?.decode()).collect()
}

fn read(text: impl AsRef<[u8]>) -> Result<Vec<Quad>> {
    read_with(text, Limits::default())
}

fn refusal(text: impl AsRef<[u8]>) -> Error {
    read(text).unwrap_err()
}

fn write(quads: &[Quad], format: Format) -> Result<Vec<u8>> {
    let (mut writer, mut text) = (Writer::new(format), Vec::new());
    for quad in quads {
        writer.write(quad.as_ref())?;
        text.extend(writer.take()?);
    }
    Ok([text, writer.finish()?].concat())
}

fn canonical(quads: &[Quad]) -> oxrdf::Dataset {
    let mut dataset: oxrdf::Dataset = quads.iter().collect();
    dataset.canonicalize(CanonicalizationAlgorithm::Unstable);
    dataset
}

fn object_text(quads: &[Quad]) -> Vec<String> {
    quads.iter().map(|quad| quad.object.to_string()).collect()
}

fn any_quad() -> impl Strategy<Value = Quad> {
    let graph =
        prop::option::of(iri()).prop_map(|name| name.map_or(GraphName::DefaultGraph, Into::into));
    (iri(), iri(), any_term(), graph).prop_map(|(s, p, o, graph)| Quad::new(s, p, o, graph))
}

proptest! {
    #[test]
    fn what_is_written_is_recognised_and_read_back(
        mut quads in prop::collection::vec(any_quad(), 0..5),
        format in prop::sample::select(Format::FOR_GRAPHS.to_vec()),
    ) {
        if !format.has_named_graphs() {
            quads.iter_mut().for_each(|quad| quad.graph_name = GraphName::DefaultGraph);
        }
        match write(&quads, format) {
            Ok(text) => prop_assert_eq!(canonical(&read(text).unwrap()), canonical(&quads)),
            Err(error) => prop_assert_eq!((format, error.kind), (Format::RdfXml, ErrorKind::Unsupported)),
        }
    }

    #[test]
    fn no_text_panics(
        start in r#"|<\?xml version="1.0"\?>|\{"|\[\{"#,
        rest in r#"([<>\[\]{}"':,&;!?/\\\n-]|"@graph"|"@id"|<!DOCTYPE|<!ENTITY a |é){0,16}"#,
    ) {
        let _ = read_with(start + &rest, Limits { max_value_bytes: 8, ..Limits::default() });
    }

    #[test]
    fn cutting_json_ld_keeps_its_meaning(
        nodes in 1..40usize,
        max_value_bytes in 150..400usize,
        layout in 0..3,
    ) {
        let node = |n| format!(r#"{{"@id":"_:n{n}","p":[{{"@id":"_:n{}"}},"a],\"{n}"]}}"#, n / 2);
        let nodes = (0..nodes).map(node).collect::<Vec<_>>().join(",\n");
        let context = r#""@context":{"p":"urn:p"}"#;
        let named = |id| format!(r#"{{{context},"@id":"{id}","@graph":[{nodes}]}}"#);
        let text = match layout {
            0 => format!(r#"{{{context},"@graph":[{nodes}]}}"#),
            1 => named("urn:g"),
            _ => format!("[{},{}]", named("urn:g"), named("urn:h")),
        };
        let cut = read_with(&text, Limits { max_value_bytes, ..Limits::default() }).unwrap();
        prop_assert_eq!(canonical(&cut), canonical(&read(&text).unwrap()));
    }
}

#[test]
fn json_ld_that_cannot_be_cut_is_refused() {
    let nodes = [r#"{"@id":"urn:s","urn:p":1}"#; 40].join(",");
    let limits = Limits { max_value_bytes: 100, ..Limits::default() };
    for text in [
        format!(r#"{{"@graph":[{nodes}],"@id":"urn:g"}}"#),
        format!(r#"[{{"@graph":[{nodes}]}}]"#),
        format!(r#"{{"urn:p":[{nodes}]}}"#),
    ] {
        assert_eq!(read_with(&text, limits).unwrap_err().kind, ErrorKind::TooLarge);
        assert!(read(&text).unwrap().len() >= 40);
    }
}

#[test]
fn json_ld_contexts_are_local_and_bounded() {
    let remote = refusal(r#"{"@context":"urn:context","@id":"urn:s"}"#);
    assert_eq!(remote.kind, ErrorKind::Unsupported, "{remote}");
    let chain = |length: usize| {
        let terms: String = (0..length).map(|n| format!(r#""t{n}":"t{}:","#, n + 1)).collect();
        format!(r#"{{"@context":{{{terms}"t{length}":"urn:p/"}},"@id":"urn:s","t0":1}}"#)
    };
    assert_eq!(read(chain(19_000)).unwrap().len(), 1);
    assert_eq!(refusal(chain(21_000)).kind, ErrorKind::TooLarge);
}

#[test]
fn deep_nesting_is_refused_in_every_format() {
    for text in [
        format!("<urn:s> <urn:p> {}", "(".repeat(50_000)),
        format!("<urn:s> <urn:p> {}", "[ <urn:p> ".repeat(50_000)),
        r#"{"urn:p":"#.repeat(50_000),
        format!("{RDF_XML}{}", "<N><p>".repeat(50_000)),
    ] {
        let error = refusal(text);
        assert!(
            error.detail.starts_with("line 1: ") && error.detail.contains("max_nesting"),
            "{error}"
        );
    }
    let brackets = "(".repeat(200);
    let quoted =
        format!("<urn:{brackets}> <urn:p> '\\'{brackets}', '', '''a''{brackets}''' . #{brackets}");
    assert_eq!(read(quoted).unwrap().len(), 3);
}

#[test]
fn xml_entities_abbreviate_but_do_not_explode() {
    let file = |entities: &str, text: &str| {
        format!("<!DOCTYPE r [{entities}]>{RDF_XML}<N><p>{text}</p></N></rdf:RDF>")
    };
    let quads = read(file("<!ENTITY a 'x'><!ENTITY b '&a;y'>", "&b;")).unwrap();
    assert!(object_text(&quads).contains(&"\"xy\"".to_owned()));

    let laugh = |n| format!("<!ENTITY e{} \"{}\">", n + 1, format!("&e{n};").repeat(10));
    let laughs: String = (0..12).map(laugh).collect();
    let laughs = refusal(file(&format!("<!ENTITY e0 \"ha\">{laughs}"), "&e12;"));
    assert!(laughs.detail.contains("expands too far"), "{laughs}");
    let wide = file(&format!("<!ENTITY e \"{}\">", "x".repeat(4000)), &"&e;".repeat(10_000));
    assert!(refusal(wide).detail.contains("max_value_bytes"));
    assert_eq!(refusal(file("<!ENTITY e SYSTEM \"urn:e\">", "&e;")).kind, ErrorKind::Unsupported);
}

#[test]
fn errors_name_the_line() {
    for text in [
        "<urn:s> <urn:p> 1 .\n\n<urn:s> <urn:p> .".to_owned(),
        "<urn:s> <urn:p> <urn:o> <urn:g> .\n\n<urn:s> .".to_owned(),
        "{\"@id\":\"urn:s\",\n\n\"urn:p\" 1}".to_owned(),
        format!("{RDF_XML}\n<N/>\n<N rdf:about=\"not an IRI\"/>\n</rdf:RDF>"),
        format!("{RDF_XML}\n<N/>\n<N></M>\n</rdf:RDF>"),
        format!("{RDF_XML}\n<N/>\n<N>"),
    ] {
        let error = refusal(&text);
        assert_eq!(plait_input::line_of(&error), Some(3), "{text}: {error}");
    }
}

#[test]
fn xml_is_read_in_the_encoding_and_line_ends_it_was_saved_with() {
    let file = |encoding: &str| {
        let description = "<rdf:Description rdf:about='urn:s'><p>é\r\nb</p></rdf:Description>";
        format!("<?xml version='1.0' encoding='{encoding}'?>{RDF_XML}{description}</rdf:RDF>")
    };
    let latin: Vec<u8> = file("ISO-8859-1").chars().map(|letter| letter as u8).collect();
    let wide: Vec<u8> = file("UTF-16").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [latin, wide] {
        assert_eq!(object_text(&read(bytes).unwrap()), ["\"é\\nb\""]);
    }
    assert!(refusal(file("ISO-8859-2")).detail.contains("option encoding"));

    let quads = read("<urn:s> <urn:p> '\\r\\n a\\r' .").unwrap();
    assert_eq!(read(write(&quads, Format::RdfXml).unwrap()).unwrap(), quads);
}

#[test]
fn a_file_for_one_graph_may_name_no_other() {
    let graph = GraphName::from(NamedNode::new("urn:g").unwrap());
    let options = ReadOptions { graph: Some(graph.clone()), ..ReadOptions::default() };
    let text = "<urn:s> <urn:p> 1 . <urn:g> { <urn:s> <urn:p> 2 } <urn:h> { <urn:s> <urn:p> 3 }";
    let quads: Vec<_> = Reader::new(text.as_bytes(), options, Limits::default()).unwrap().collect();
    let [Ok(first), Ok(_), Err(error)] = &quads[..] else { panic!("{quads:?}") };
    assert_eq!(first.decode().unwrap().graph_name, graph);
    assert!(error.detail.contains("<urn:h>"), "{error}");
}
