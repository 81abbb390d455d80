//! The indexes of a collection. `plait-index` stores and builds them; this says what goes in.

mod expiry;
mod spec;
mod tuples;

use bytes::Bytes;
use plait_cluster::{Entry, Kind, Space};
use plait_core::{Error, Result};
use plait_index::{Index, Indexes, Model, Records, Row, State};
use plait_query::{Context, Fields, ID_FIELD, Path, sized};

pub use self::expiry::Expiry;
pub use self::spec::IndexSpec;
use crate::id::Id;
use crate::{Collection, Document};

pub static MODEL: Model = Model { kind: Kind(b'c'), records, duplicate };

/// An index that writes keep, with its definition decoded.
#[derive(Clone, Debug)]
pub(crate) struct DocumentIndex {
    pub stored: Index,
    pub spec: IndexSpec,
    pub space: Space,
    pub columns: Vec<Column>,
    fields: Fields,
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    pub path: Path,
    /// As stored. The last column always ascends, like the ids that follow it, and an index is
    /// read backwards as easily as forwards.
    pub descends: bool,
    /// Some document has had an array on this path.
    pub is_multikey: bool,
}

impl DocumentIndex {
    pub fn new(indexes: &Indexes, index: &Index) -> Result<Self> {
        let spec = IndexSpec::of(index)?;
        let is_flipped = spec.keys.last().is_some_and(|(_, descends)| *descends);
        let column = |(number, (text, descends)): (usize, &(String, bool))| {
            Ok(Column {
                path: Path::parse(text, indexes.transaction().limits())?,
                descends: *descends != is_flipped,
                is_multikey: index.multivalued() & (1 << number) != 0,
            })
        };
        let columns: Vec<_> = spec.keys.iter().enumerate().map(column).collect::<Result<_>>()?;
        let fields = Fields::of(columns.iter().map(|column| column.path.top_level_name()));
        Ok(Self { stored: index.clone(), spec, space: indexes.space(index), columns, fields })
    }

    pub fn row(&self, record: Bytes, document: &Document, context: &Context) -> Result<Row> {
        let row = sized(document.size_bytes(), || {
            tuples::row(
                &self.columns,
                self.spec.is_sparse,
                &document.select(&self.fields)?,
                context,
            )
        });
        match row {
            Ok(row) => Ok(Row { record, ..row }),
            Err(error) => Err(error.at(format_args!(
                "the index {:?} cannot take the document with _id {}",
                self.stored.name(),
                id_in(&record)
            ))),
        }
    }

    /// Whether this error from [`Self::row`] means that the document has no entries.
    pub fn has_never_taken(&self, error: &Error) -> bool {
        !self.stored.is_ready() && State::failed_by(error).is_some()
    }
}

fn records(indexes: &Indexes, index: &Index) -> Result<Records> {
    let (collection, index) =
        (Collection::of(indexes.clone())?, DocumentIndex::new(indexes, index)?);
    let (range, context) = (collection.layout().documents.all(), collection.context());
    let row = move |entry: &Entry| {
        let document = Document::from_stored(entry.value.clone())?;
        index.row(collection.layout().record_of(&entry.key)?, &document, &context)
    };
    Ok(Records { range, row: Box::new(row) })
}

fn duplicate(index: &Index, holder: &[u8], rival: &[u8]) -> Error {
    let keys = IndexSpec::of(index).map(|spec| spec.keys).unwrap_or_default();
    let paths: Vec<String> = keys.into_iter().map(|(path, _)| path).collect();
    Error::duplicate_key(format!(
        "the document with _id {} has the same {} as the one with _id {}, and the index {:?} is unique",
        id_in(rival),
        paths.join(" and "),
        id_in(holder),
        index.name()
    ))
}

fn id_in(mut record: &[u8]) -> String {
    Id::take(&mut record).map_or_else(|error| error.detail, |id| id.to_string())
}

impl Collection {
    /// The sets of paths on which no two documents agree.
    pub fn unique_fields(&self) -> Vec<Vec<Path>> {
        let unique = self.ready().filter(|index| index.stored.is_unique());
        let paths = |index: &DocumentIndex| {
            index.columns.iter().map(|column| column.path.clone()).collect()
        };
        let id = Path::parse(ID_FIELD, self.limits()).into_iter().collect();
        [id].into_iter().chain(unique.map(paths)).collect()
    }

    pub(crate) fn ready(&self) -> impl Iterator<Item = &DocumentIndex> {
        self.maintained().iter().filter(|index| index.stored.is_ready())
    }
}
