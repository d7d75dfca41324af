//! Records: small named values, on shelves that are written atomically.

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
use trunkline_model::{Address, Write, Written};

use crate::StoreError;

#[async_trait]
pub trait Records {
    async fn record(&self, shelf: &Shelf, key: &str) -> Result<Option<Bytes>, StoreError>;

    async fn records(&self, shelf: &Shelf) -> Result<BTreeMap<String, Bytes>, StoreError>;

    /// Makes all of the changes, or none.
    async fn write(&self, shelf: &Shelf, write: &Write) -> Result<Written, StoreError>;

    async fn clear(&self, shelf: &Shelf) -> Result<(), StoreError>;
}

/// A shelf exists for as long as it has a record, and its time has not run out.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Shelf {
    /// An identity, or a name that no identity can have.
    pub(crate) owner: String,
    pub(crate) name: String,
}

impl Shelf {
    /// One of the shelves of the address's identity.
    pub fn of(owner: &Address, name: impl Into<String>) -> Self {
        Self { owner: owner.identity().to_owned(), name: name.into() }
    }
}
