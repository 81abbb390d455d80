//! The document that a trigger's conditions and expressions are about.

use plait_core::{Error, Result};
use plait_query::{Context, Expression, Filter, Update, sized};
use plait_value::{Object, Parser, Value};

const OWN_FIELDS: usize = 4;

pub struct Event {
    /// `operation`, `key`, `old`, `new`, and then what the running trigger has looked up.
    fields: Object,
    pub context: Context,
    is_amended: bool,
}

impl Event {
    pub fn new(operation: &str, key: Value, old: Value, new: Value, context: Context) -> Self {
        let fields: [_; OWN_FIELDS] =
            [("operation", operation.into()), ("key", key), ("old", old), ("new", new)];
        let fields = fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect();
        Self { fields, context, is_amended: false }
    }

    pub fn meets(&self, condition: &Filter) -> Result<bool> {
        condition.matches(&self.fields, &self.context)
    }

    /// Null stands for "missing".
    pub fn value(&self, expression: &Expression) -> Result<Value> {
        Ok(expression.evaluate(&self.fields, &self.context)?.unwrap_or_default().into_owned())
    }

    /// A value on its way to a collection. A cell is plain JSON, in which `{"$date": ...}` is an
    /// object like any other; in a document it must be a date.
    pub fn data(&self, expression: &Expression) -> Result<Value> {
        match self.value(expression)? {
            nested @ (Value::Array(_) | Value::Object(_)) => sized(nested.memory_bytes(), || {
                Parser::extended(self.context.limits()).parse(&nested.to_json())
            }),
            plain => Ok(plain),
        }
    }

    pub fn add(&mut self, name: &str, found: Option<Object>) {
        self.fields.push(name, found.map_or(Value::Null, Value::Object));
    }

    pub fn forget_lookups(&mut self) {
        let mut count = 0;
        self.fields.retain(|_, _| {
            count += 1;
            count <= OWN_FIELDS
        });
    }

    /// Sets paths of the new record, and removes those whose value is missing.
    pub fn set(&mut self, paths: &[(String, Expression)]) -> Result<()> {
        let (mut set, mut unset) = (Object::new(), Object::new());
        for (path, expression) in paths {
            match expression.evaluate(&self.fields, &self.context)? {
                Some(value) => set.push(path, value.into_owned()),
                None => unset.push(path, true.into()),
            }
        }
        let update = update_of(set, unset, &self.context)?;
        let Some(Value::Object(new)) = self.fields.get_mut("new") else {
            return Err(Error::internal("a delete has no new record to set"));
        };
        *new = update.apply(std::mem::take(new), &Filter::default(), &self.context)?;
        self.is_amended = true;
        Ok(())
    }

    /// The new record, if a trigger has set anything.
    pub fn into_amended(mut self) -> Option<Value> {
        self.fields.remove("new").filter(|_| self.is_amended)
    }
}

pub fn update_of(set: Object, unset: Object, context: &Context) -> Result<Update> {
    let operators = [("$set", set), ("$unset", unset)].into_iter();
    let operators = operators.map(|(name, paths)| (name.to_owned(), Value::Object(paths)));
    Update::parse(Value::Object(operators.collect()), Vec::new(), context)
}
