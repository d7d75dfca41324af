//! Settings that can change while a server runs.

use std::ops::Deref;
use std::sync::Arc;

use arc_swap::ArcSwap;

/// Clones share one value. Reading it takes no lock.
#[derive(Debug)]
pub struct Live<T>(Arc<ArcSwap<T>>);

impl<T> Live<T> {
    /// The value as it is now, which stays the same for as long as it is held.
    pub fn get(&self) -> impl Deref<Target = Arc<T>> + use<T> {
        self.0.load()
    }

    pub fn set(&self, value: T) {
        self.0.store(value.into());
    }
}

impl<T> From<T> for Live<T> {
    fn from(value: T) -> Self {
        Self(ArcSwap::from_pointee(value).into())
    }
}

impl<T> Clone for Live<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
