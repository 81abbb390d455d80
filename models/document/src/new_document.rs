//! What a whole document from a user must be before it is stored.

use plait_core::{Error, Limits, Result};
use plait_query::{ID_FIELD, check_field_name};
use plait_value::{Object, Value};

use crate::Document;
use crate::id::{self, Id};

/// A document that is checked, has an `_id`, and is encoded.
#[derive(Clone, Debug)]
pub struct NewDocument {
    pub id: Value,
    pub(crate) key: Id,
    pub(crate) document: Document,
}

impl NewDocument {
    /// An object without an `_id` gets a new ObjectId as its first field.
    pub fn new(mut object: Object, limits: &Limits) -> Result<Self> {
        object.names().try_for_each(|name| check_field_name(name, true))?;
        let id = object.get(ID_FIELD).cloned().unwrap_or_else(|| {
            let id = Value::ObjectId(id::generate());
            object.push_front(ID_FIELD, id.clone());
            id
        });
        Ok(Self { key: Id::new(&id, limits)?, id, document: Document::encode(&object, limits)? })
    }

    /// One document or an array of them, refused as soon as they outgrow a transaction.
    pub fn list(documents: Value, limits: &Limits) -> Result<Vec<Self>> {
        let Value::Array(items) = documents else {
            return Ok(vec![Self::new(as_document(documents)?, limits)?]);
        };
        let (mut list, mut size_bytes) = (Vec::new(), 0);
        for (index, item) in items.into_iter().enumerate() {
            let new = as_document(item).and_then(|object| Self::new(object, limits));
            let new = new.map_err(|error| error.at(format_args!("the array's item {index}")))?;
            size_bytes += new.size_bytes();
            limits.check_transaction(size_bytes)?;
            list.push(new);
        }
        Ok(list)
    }

    /// Roughly what storing it writes.
    pub fn size_bytes(&self) -> usize {
        self.key.text().len() + self.document.size_bytes()
    }
}

pub fn as_document(value: Value) -> Result<Object> {
    match value {
        Value::Object(object) => Ok(object),
        other => Err(Error::bad_request(format!(
            "a document must be a JSON object, not {}",
            other.type_name()
        ))),
    }
}
