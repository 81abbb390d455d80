//! What a request says about the file in its body.

use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use plait_core::{Error, Result};
use plait_input::{Encoding, Format, ReadOptions, parse_separator};
use serde::Deserialize;
use utoipa::IntoParams;

use crate::api::media_type;

/// The options of every import of JSON or CSV.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct FileOptions {
    /// The column or field that holds each record's key.
    key: Option<String>,
    /// `jsonl`, `json`, `csv` or `tsv`. By default the Content-Type tells, or else the content.
    format: Option<String>,
    /// Such as `windows-1251`. UTF-8, UTF-16 and Windows-1252 are recognised without it.
    encoding: Option<String>,
    /// CSV: `comma`, `semicolon`, `tab`, `pipe`, or the character itself.
    separator: Option<String>,
    /// CSV: the line that names the columns, counted from 1.
    #[param(value_type = Option<u64>, minimum = 1)]
    header_line: Option<std::num::NonZeroU64>,
    /// CSV: `auto`, a list such as `age:integer,price:number`, or both. Values are otherwise text.
    types: Option<String>,
    /// CSV: whether to drop the spaces around unquoted values.
    trim: Option<bool>,
    /// CSV: `false` reads a double quote as any other character.
    quotes: Option<bool>,
    /// CSV: whether an empty field is the empty text, rather than no value.
    keep_empty: Option<bool>,
}

impl FileOptions {
    /// Whether `format` is one of the model's own, which is then taken out.
    pub fn take_format(&mut self, names: &[&str]) -> bool {
        self.format
            .take_if(|format| names.iter().any(|name| name.eq_ignore_ascii_case(format)))
            .is_some()
    }

    /// An option outranks the `Content-Type`. Also does [`check_upload`].
    pub fn resolve(self, headers: &HeaderMap) -> Result<ReadOptions> {
        check_upload(headers)?;
        let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let content_type = content_type.unwrap_or_default();
        Ok(ReadOptions {
            format: match self.format {
                Some(name) => Some(name.parse()?),
                None => Format::from_content_type(content_type),
            },
            encoding: match self.encoding {
                Some(label) => Some(label.parse()?),
                None => Encoding::from_content_type(content_type)?,
            },
            key: self.key,
            separator: self.separator.as_deref().map(parse_separator).transpose()?,
            header_line: self.header_line.map(Into::into),
            types: self.types.as_deref().map(str::parse).transpose()?,
            trim: self.trim,
            quotes: self.quotes,
            keep_empty: self.keep_empty,
        })
    }
}

/// Refuses a body that is not the file itself, plain or gzipped.
pub fn check_upload(headers: &HeaderMap) -> Result<()> {
    if media_type(headers).starts_with("multipart/") {
        return Err(Error::unsupported(
            "a multipart form is not read: send the file as the body, as curl --data-binary does",
        ));
    }
    let known = |coding: &[u8]| {
        ["gzip", "x-gzip", "identity"]
            .iter()
            .any(|name| coding.eq_ignore_ascii_case(name.as_bytes()))
    };
    match headers.get_all(CONTENT_ENCODING).iter().find(|coding| !known(coding.as_bytes())) {
        Some(coding) => Err(Error::unsupported(format!(
            "the Content-Encoding {coding:?} is not read: use gzip"
        ))),
        None => Ok(()),
    }
}
