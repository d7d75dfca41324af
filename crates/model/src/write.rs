//! A change to some records, as sessions ask for it and the store makes it.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Write {
    /// A record that must be as stated, where `None` is absent.
    pub guard: Option<(String, Option<Bytes>)>,
    /// `None` removes the record.
    pub changes: BTreeMap<String, Option<Bytes>>,
    /// The most records, and bytes, that a write may bring the shelf to.
    pub room: Option<(usize, usize)>,
    /// Gives the whole shelf this long from now. Otherwise its time stays as it is, at first unlimited.
    pub life: Option<Duration>,
}

impl Write {
    pub fn put(key: impl Into<String>, value: impl Into<Bytes>) -> Self {
        Self { changes: [(key.into(), Some(value.into()))].into(), ..Self::default() }
    }

    pub fn remove(keys: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            changes: keys.into_iter().map(|key| (key.into(), None)).collect(),
            ..Self::default()
        }
    }

    pub fn only_if(self, key: impl Into<String>, value: Option<Bytes>) -> Self {
        Self { guard: Some((key.into(), value)), ..self }
    }

    pub fn lasting(self, life: Duration) -> Self {
        Self { life: Some(life), ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    Done,
    /// The guard did not hold.
    Conflict,
    Full,
}
