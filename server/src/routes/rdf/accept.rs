//! Content negotiation (RFC 9110, section 12.5.1).

use http::header::ACCEPT;
use http::{HeaderMap, StatusCode};
use plait_core::Error;

use crate::api::Problem;

/// The media types of a format, the proper one first.
pub type MediaTypes<Format> = fn(Format) -> &'static [&'static str];

/// The offer that the client likes best, and among equals the earliest.
pub fn choose<Format: Copy>(
    headers: &HeaderMap,
    offers: &[Format],
    media_types: MediaTypes<Format>,
) -> Option<Format> {
    let lines = headers.get_all(ACCEPT).iter().filter_map(|line| line.to_str().ok());
    let ranges: Vec<_> = lines.flat_map(|line| line.split(',')).filter_map(range).collect();
    if ranges.is_empty() {
        return offers.first().copied();
    }
    let rated = offers.iter().rev().filter_map(|&offer| {
        let matches = ranges
            .iter()
            .filter_map(|(range, weight)| Some((exactness(range, media_types(offer))?, *weight)));
        let (exactness, weight) = matches.max().filter(|&(_, weight)| weight > 0)?;
        Some(((weight, exactness), offer))
    });
    rated.max_by_key(|&(rating, _)| rating).map(|(_, offer)| offer)
}

/// A media range and its weight in thousandths.
fn range(text: &str) -> Option<(String, u16)> {
    let mut parts = text.split(';').map(str::trim);
    let range = parts.next().filter(|range| !range.is_empty())?.to_ascii_lowercase();
    let weight = parts.find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok());
    Some((range, (weight.unwrap_or(1.0) * 1000.0) as u16))
}

fn exactness(range: &str, media_types: &[&str]) -> Option<u8> {
    match range.strip_suffix('*') {
        Some("*/" | "") => Some(0),
        Some(family) => media_types[0].starts_with(family).then_some(1),
        None => media_types.contains(&range).then_some(2 + u8::from(range == media_types[0])),
    }
}

pub fn not_acceptable<Format: Copy>(offers: &[Format], media_types: MediaTypes<Format>) -> Problem {
    let offers: Vec<_> = offers.iter().map(|&offer| media_types(offer)[0]).collect();
    let detail = format!("this reply comes only as {}: see Accept", offers.join(", "));
    Problem::from(Error::unsupported(detail)).with_status(StatusCode::NOT_ACCEPTABLE)
}

/// Some clients read a `text/` type without a charset as Latin-1.
pub fn content_type(media_types: &'static [&'static str]) -> &'static str {
    match media_types[0] {
        "text/turtle" => "text/turtle; charset=utf-8",
        "text/csv" => "text/csv; charset=utf-8",
        "text/tab-separated-values" => "text/tab-separated-values; charset=utf-8",
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use plait_rdf::sparql::ResultsFormat::{self, *};

    use super::*;

    #[test]
    fn follows_weights_then_exactness() {
        for (accept, expected) in [
            ("", Some(Json)),
            ("*/*", Some(Json)),
            ("text/*", Some(Csv)),
            ("*/*, Text/CSV; charset=utf-8", Some(Csv)),
            ("text/csv;q=0.5, application/xml;q=0.9, */*;q=0.1", Some(Xml)),
            ("application/sparql-results+json;q=0, */*", Some(Xml)),
            ("text/turtle", None),
        ] {
            let headers = HeaderMap::from_iter([(ACCEPT, accept.parse().unwrap())]);
            let chosen = choose(&headers, &ResultsFormat::ALL, ResultsFormat::media_types);
            assert_eq!(chosen, expected, "{accept}");
        }
    }
}
