//! Replaces all of an object's records at once, however many transactions the new ones take.
//!
//! They are written to the spaces of a later generation, which nobody reads. One change of the
//! definition then makes that generation the object's own, and frees all those before it.

use plait_core::{Error, Result};

use super::{Definition, Object, Transaction};

impl Object {
    /// Whether its spaces were filled before they became its own.
    pub fn was_promoted(&self) -> bool {
        self.generation() > 0 && self.generation() == self.definition.staged
    }

    /// The same object in the spaces last staged, unless those have been promoted or dropped.
    pub fn staged(&self) -> Option<Self> {
        let generation = self.definition.staged;
        (generation > self.generation()).then(|| Self {
            definition: Definition { generation, ..self.definition.clone() },
            ..self.clone()
        })
    }
}

impl Transaction {
    /// Sets empty spaces aside, and abandons any that were staged before.
    pub fn stage(&self, object: &Object) -> Result<Object> {
        let staged = object.definition.unused_generation()?;
        self.redefine(object, Definition { staged, ..object.definition.clone() })
    }

    pub fn promote(&self, object: &Object) -> Result<Object> {
        let staged = object.staged().ok_or_else(|| Error::internal("nothing is staged"))?;
        self.redefine(object, staged.definition)
    }
}
