//! What can be said about a JSON or CSV file that is imported.

use serde::Deserialize;

use crate::{Request, Result, Upload};

/// The format of a file of documents or rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FileFormat {
    /// One object on each line. An import also takes an array, or objects over several lines.
    JsonLines,
    Csv,
    Tsv,
}

impl FileFormat {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::JsonLines => "jsonl",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
        }
    }
}

/// Whatever is left out, the server takes from the file itself. Gzip needs no option.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ImportOptions(Vec<(&'static str, String)>);

impl ImportOptions {
    pub fn new() -> Self {
        Self::default()
    }

    /// The column or field that holds each record's key.
    pub fn key(self, name: &str) -> Self {
        self.set("key", name)
    }

    /// For a table: the family that the file's columns go into, `data` by default.
    pub fn family(self, name: &str) -> Self {
        self.set("family", name)
    }

    /// For a graph: a label for every node of the file.
    pub fn label(self, label: &str) -> Self {
        self.set("label", label)
    }

    /// For a graph: the type of the edges that the file gives none.
    pub fn edge_type(self, kind: &str) -> Self {
        self.set("type", kind)
    }

    /// For a collection or a graph: a record overwrites a different one with its id, and does not
    /// stop the import.
    pub fn replace_duplicates(self) -> Self {
        self.set("on_duplicate", "replace")
    }

    pub fn format(self, format: FileFormat) -> Self {
        self.set("format", format.name())
    }

    /// Such as `windows-1251`.
    pub fn encoding(self, label: &str) -> Self {
        self.set("encoding", label)
    }

    pub fn separator(self, separator: char) -> Self {
        self.set("separator", separator)
    }

    /// The line that names the columns, counted from 1.
    pub fn header_line(self, line: u64) -> Self {
        self.set("header_line", line)
    }

    /// `auto`, a list such as `age:integer,price:number`, or both. CSV values are otherwise text.
    pub fn types(self, types: &str) -> Self {
        self.set("types", types)
    }

    /// Whether to drop the spaces around unquoted values.
    pub fn trim(self, trim: bool) -> Self {
        self.set("trim", trim)
    }

    /// `false` reads a double quote as any other character.
    pub fn quotes(self, quotes: bool) -> Self {
        self.set("quotes", quotes)
    }

    /// Whether an empty field is the empty text, rather than no value.
    pub fn keep_empty(self, keep_empty: bool) -> Self {
        self.set("keep_empty", keep_empty)
    }

    fn set(mut self, name: &'static str, value: impl ToString) -> Self {
        self.0.retain(|(given, _)| *given != name);
        self.0.push((name, value.to_string()));
        self
    }

    /// Sends `source` as the body of `request`, and returns how many records it held.
    pub(crate) async fn upload(&self, request: Request, source: Upload) -> Result<u64> {
        #[derive(Deserialize)]
        struct Imported {
            imported: u64,
        }
        let request =
            self.0.iter().fold(request, |request, (name, value)| request.query(name, value));
        Ok(request.upload(source).await?.json::<Imported>()?.imported)
    }
}
