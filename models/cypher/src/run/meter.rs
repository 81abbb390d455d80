//! Holds a statement to its deadline, its memory and the nesting of its values.
//!
//! What outlives a batch is charged through a [`Lease`]. What an expression builds is checked as it
//! grows, and large values are watched for as long as they live, so that many cannot add up unseen.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Instant;

use plait_core::{Error, Result};
use plait_property::{Map, Value};

use crate::{Budget, HashSet};

const TICKS_PER_CHECK: u32 = 64;
const MAX_BATCH_ROWS: usize = 4096;
/// A list or a map has at least this much beside its elements.
const CONTAINER_BYTES: usize = 48;
/// A `BTreeMap` allocates room for eleven entries at a time.
const MAP_BYTES: usize = 11 * (size_of::<Value>() + 16);
/// From this many elements or bytes, a value that several rows share is charged once.
const SHARED_LENGTH: usize = 64;

pub(crate) struct Meter {
    budget: Budget,
    ticks: Cell<u32>,
    held_bytes: Cell<usize>,
    large: RefCell<Vec<(Watched, usize)>>,
}

enum Watched {
    Text(Weak<str>),
    List(Weak<Vec<Value>>),
    Map(Weak<Map>),
}

impl Meter {
    pub fn new(budget: Budget) -> Rc<Self> {
        Rc::new(Self {
            budget,
            ticks: Cell::new(0),
            held_bytes: Cell::new(0),
            large: RefCell::default(),
        })
    }

    /// Call this for each small piece of work.
    #[inline]
    pub fn tick(&self) -> Result<()> {
        let ticks = self.ticks.get().wrapping_add(1);
        self.ticks.set(ticks);
        if ticks.is_multiple_of(TICKS_PER_CHECK) { self.check_clock() } else { Ok(()) }
    }

    pub fn check_clock(&self) -> Result<()> {
        let is_cancelled = self.budget.cancelled.as_ref().is_some_and(|flag| flag.load(Relaxed));
        if !is_cancelled && Instant::now() < self.budget.deadline {
            return Ok(());
        }
        Err(Error::limit_exceeded("the query ran past its deadline, which timeout_ms sets"))
    }

    /// Fewer if memory is scarce.
    pub fn batch_rows(&self) -> usize {
        (self.budget.limits.max_query_memory_bytes / 8192).clamp(16, MAX_BATCH_ROWS)
    }

    /// What one cache may hold before it is emptied.
    pub fn cache_bytes(&self) -> usize {
        self.budget.limits.max_query_memory_bytes / 8
    }

    pub fn check_room(&self, bytes: usize) -> Result<()> {
        self.budget.limits.check_query_memory(self.held_bytes.get().saturating_add(bytes))
    }

    pub fn lease(self: &Rc<Self>) -> Lease {
        Lease { meter: self.clone(), bytes: 0, shared: HashSet::default() }
    }

    /// Adds the size of a value to `bytes`, as if nothing in it were shared. That is also the work
    /// of comparing or writing it. `depth` containers are around it.
    pub fn weigh(&self, value: &Value, depth: usize, bytes: &mut usize) -> Result<()> {
        let mut enter = |container_bytes| {
            *bytes += container_bytes;
            self.budget.limits.check_query_memory(*bytes)?;
            let nested = self.budget.limits.check_nesting("a value", depth + 1);
            nested.map_err(|error| Error::limit_exceeded(error.detail))
        };
        match value {
            Value::List(items) => {
                enter(CONTAINER_BYTES)?;
                items.iter().try_for_each(|item| self.weigh(item, depth + 1, bytes))
            }
            Value::Map(map) => {
                enter(CONTAINER_BYTES + MAP_BYTES * map.len().div_ceil(11))?;
                map.values().try_for_each(|item| self.weigh(item, depth + 1, bytes))
            }
            _ => {
                *bytes += value.memory_bytes();
                self.budget.limits.check_query_memory(*bytes)
            }
        }
    }

    /// Checks a value that has been put together from others.
    pub fn built(&self, value: Value) -> Result<Value> {
        let mut bytes = 0;
        self.weigh(&value, 0, &mut bytes)?;
        self.watch(value, bytes)
    }

    pub fn text(&self, text: String) -> Result<Value> {
        let bytes = text.len();
        self.watch(text.into(), bytes)
    }

    pub fn list(&self, items: impl Iterator<Item = Value>) -> Result<Value> {
        let mut list = ListBuilder::default();
        for item in items {
            self.tick()?;
            list.push(item, self)?;
        }
        list.finish(self)
    }

    /// Takes note of a new value of `bytes`, if that is much.
    pub fn watch(&self, value: Value, bytes: usize) -> Result<Value> {
        let watched = match &value {
            _ if bytes < self.budget.limits.max_query_memory_bytes / 1024 => return Ok(value),
            Value::String(text) => Watched::Text(Arc::downgrade(text)),
            Value::List(items) => Watched::List(Arc::downgrade(items)),
            Value::Map(map) => Watched::Map(Arc::downgrade(map)),
            _ => return Ok(value),
        };
        let mut large = self.large.borrow_mut();
        large.retain(|(watched, _)| match watched {
            Watched::Text(text) => text.strong_count() > 0,
            Watched::List(items) => items.strong_count() > 0,
            Watched::Map(map) => map.strong_count() > 0,
        });
        large.push((watched, bytes));
        self.budget.limits.check_query_memory(large.iter().map(|(_, bytes)| bytes).sum())?;
        self.check_clock().map(|()| value)
    }
}

/// A list that is checked as it grows.
#[derive(Default)]
pub(super) struct ListBuilder {
    items: Vec<Value>,
    bytes: usize,
}

impl ListBuilder {
    pub fn push(&mut self, item: Value, meter: &Meter) -> Result<()> {
        meter.weigh(&item, 1, &mut self.bytes)?;
        self.items.push(item);
        Ok(())
    }

    pub fn finish(self, meter: &Meter) -> Result<Value> {
        meter.watch(self.items.into(), self.bytes)
    }
}

/// Memory that counts against the limit until this is dropped.
pub(crate) struct Lease {
    meter: Rc<Meter>,
    bytes: usize,
    /// The addresses of the long values charged. The holder keeps them alive.
    shared: HashSet<usize>,
}

impl Lease {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn add(&mut self, bytes: usize) -> Result<()> {
        self.meter.check_room(bytes)?;
        self.meter.held_bytes.set(self.meter.held_bytes.get() + bytes);
        self.bytes += bytes;
        Ok(())
    }

    pub fn hold(&mut self, value: &Value) -> Result<()> {
        let address = match value {
            Value::String(text)
                if text.len() >= 16 * SHARED_LENGTH && Arc::strong_count(text) > 1 =>
            {
                Some(text.as_ptr().addr())
            }
            Value::List(items) if items.len() >= SHARED_LENGTH => Some(Arc::as_ptr(items).addr()),
            Value::Map(map) if map.len() >= SHARED_LENGTH => Some(Arc::as_ptr(map).addr()),
            _ => None,
        };
        if address.is_some_and(|address| !self.shared.insert(address)) {
            return self.add(size_of::<Value>());
        }
        match value {
            Value::List(items) => {
                self.add(CONTAINER_BYTES)?;
                items.iter().try_for_each(|item| self.hold(item))
            }
            Value::Map(map) => self.hold_map(map),
            _ => self.add(value.memory_bytes()),
        }
    }

    pub fn hold_map(&mut self, map: &Map) -> Result<()> {
        self.add(CONTAINER_BYTES + MAP_BYTES * map.len().div_ceil(11))?;
        map.values().try_for_each(|item| self.hold(item))
    }

    /// Puts `new` in the place of a value, and charges what it has more.
    pub fn replace(&mut self, held: &mut Value, new: &Value) -> Result<()> {
        self.add(new.memory_bytes().saturating_sub(held.memory_bytes()))?;
        held.clone_from(new);
        Ok(())
    }

    pub fn release(&mut self) {
        self.meter.held_bytes.set(self.meter.held_bytes.get() - self.bytes);
        self.bytes = 0;
        self.shared.clear();
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.release();
    }
}
